"""Criteria, constrained Bayes, composites and groups of areas. Knows no model class."""

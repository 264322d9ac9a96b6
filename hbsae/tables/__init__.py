"""Reads users' tables, matches area ids and turns formulas into design matrices."""

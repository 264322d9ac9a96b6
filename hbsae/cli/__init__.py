"""Spec files and commands. The only folder that prints."""

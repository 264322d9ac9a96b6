"""Poverty, inequality and fuzzy measures, as pure functions of weighted arrays."""

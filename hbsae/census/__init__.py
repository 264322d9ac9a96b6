"""Predicting over a population: one simulation loop, fed with parameters and with units."""

"""Array code for particular models: their fast samplers, and their frequentist fits."""

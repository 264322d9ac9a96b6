"""One file for each model, on a thin base; stepwise selection, and sensitivity to priors."""

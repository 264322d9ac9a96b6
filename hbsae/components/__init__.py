"""What `build()` is written with: checked data, priors, effects, sampling models and links."""

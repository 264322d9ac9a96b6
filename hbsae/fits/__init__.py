"""What `fit` and `predict` return, and how fits are compared and loaded."""

"""Models and their fits: where the layers below are tied together."""

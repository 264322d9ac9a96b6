"""The sparse sampler, which takes any list of effects under any shipped likelihood."""

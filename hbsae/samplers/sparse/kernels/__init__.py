"""The compiled half of the sparse sampler. It sees only arrays, and allocates nothing."""

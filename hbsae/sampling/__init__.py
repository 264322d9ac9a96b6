"""Runs chains and checks them. The only folder that runs a sampler."""

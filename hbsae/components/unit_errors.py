"""The errors of a unit-level model, which own their parameters as a sampling model may."""

from typing import Any

from hbsae.components.priors import ScaledPriors
from hbsae.mcmc.target import auxiliary


def error_sd(priors: ScaledPriors) -> Any:
    """Add σe, the sd of normal errors, to the current PyMC model."""
    import pymc as pm

    if priors.flat:
        log_sd = auxiliary(pm.Flat("log_unit_sd", dims="indicator"))
        return pm.Deterministic("unit_sd", pm.math.exp(log_sd), dims="indicator")
    return pm.HalfNormal("unit_sd", pm.Data("unit_scale", priors.unit_scale), dims="indicator")

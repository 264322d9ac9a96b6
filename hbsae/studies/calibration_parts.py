"""Small data sets drawn from the priors of the unit-level models with parts.

There is one covariate, so the standardised fit m is that covariate standardised, up to a sign on
which no prior depends. Weights are left out, because a pseudo-likelihood generates no data.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from hbsae.arrays import Floats
from hbsae.census.reading.population import Population
from hbsae.components.effects.splines import Spline
from hbsae.components.priors import Priors
from hbsae.models.logistic_mixed import LogisticMixed
from hbsae.models.nested_error import NestedError
from hbsae.survey.survey import Survey

PARTS = (
    "cluster-effects",
    "mixture",
    "area-scales",
    "variance-formula",
    "contextual",
    "smooth",
    "groups",
)
OF_THE_MEAN = ("cluster-effects", "contextual", "smooth", "groups")

_AREAS, _SCALE, _COEFFICIENT_SD = 10, 1.0, 0.7
_SPREAD = _SCALE / 2.5  # of the data, if this were the default scale
_AREA, _CLUSTER = np.arange(12 * _AREAS) // 12, np.arange(12 * _AREAS) // 4
_X = np.cos(np.arange(len(_AREA))) + np.sin(2.0 * _CLUSTER) / 2 + _AREA / _AREAS
_RECORDS = pd.DataFrame(
    {"area": _AREA, "cluster": _CLUSTER, "x": _X, "z": np.arange(len(_X)) % 3, "group": _AREA // 2}
)
Values = dict[str, Any]


def _standard(values: Any) -> Floats:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _designs(parts: tuple[str, ...]) -> tuple[Values, Values]:
    """Return each effect's Z and its sd's prior mean, for the mean and for the log sd."""
    m = _standard(_X)
    areas = np.eye(_AREAS)[_AREA]
    of_area, of_cluster = (pd.Series(m).groupby(by).transform("mean") for by in (_AREA, _CLUSTER))
    context = _standard(np.column_stack([of_area, of_cluster - of_area, m**2, of_cluster**2]))
    z = _standard(_RECORDS["z"].to_numpy()) if "variance-formula" in parts else m
    mean = {
        "cluster": ("cluster-effects", np.eye(_CLUSTER.max() + 1)[_CLUSTER], 0.4 * _SPREAD),
        "group": ("groups", np.eye(_AREAS // 2)[_AREA // 2], 0.4 * _SPREAD),
        "s_x": ("smooth", Spline.of(_X, "x")(_X), 0.4 * _SPREAD),
        "context": ("contextual", context, 0.15 * _SPREAD),
        "area_slope": ("area-scales", areas * m[:, None], 0.15 * _SPREAD),
    }
    log_sd = {
        "area_scale": ("area-scales", areas, 0.2),
        "variance": (
            "variance-formula" if "variance-formula" in parts else "area-scales",
            z[:, None],
            0.2,
        ),
    }
    of_mean, of_log_sd = (
        {name: rest for name, (part, *rest) in each.items() if part in parts}
        for each in (mean, log_sd)
    )
    return of_mean, of_log_sd


def _effects(designs: Values, truth: Values, rng: np.random.Generator) -> Floats:
    total = np.zeros(len(_X))
    for name, (design, typical) in designs.items():
        truth[f"{name}_sd"] = rng.exponential(typical, 1)
        b = truth[f"u_{name}"] = rng.normal(0, truth[f"{name}_sd"], design.shape[1])
        total += design @ b
    return total


def mixture_errors(count: int, truth: Values, rng: np.random.Generator) -> Floats:
    """Draw a mixture's weights, and then standardised errors from it."""
    left, right = rng.normal([-5, -3, -3, -3, -3], [3, 1.5, 1.5, 1.5, 1.5], (2, 5)).cumsum(axis=1)
    weights = np.exp([*left[::-1], 0, *right])
    weights = weights / weights.sum()
    k = np.arange(-5, 6)
    means, sds = 3 * np.sinh(k / 2), np.cosh(k / 2)
    means -= weights @ means
    sd = np.sqrt(weights @ (means**2 + sds**2))
    truth["error_skewness"] = np.array([weights @ (means**3 + 3 * means * sds**2) / sd**3])
    truth["mixture_weights"] = weights
    chosen = rng.choice(len(k), count, p=weights)
    return rng.normal(means[chosen], sds[chosen]) / sd


def with_parts(
    binary: bool, parts: tuple[str, ...], rng: np.random.Generator
) -> tuple[Any, Values, Callable[[Values], Values]]:
    beta = rng.normal(0, _COEFFICIENT_SD, (2, 1))
    sd = np.abs(rng.normal(0, _SCALE, 1))
    truth: Values = {"beta": beta, "area_sd": sd, "effect": rng.normal(0, sd, (_AREAS, 1))}
    of_mean, of_log_sd = _designs(parts)
    mean = beta[0] + beta[1] * _X + truth["effect"][_AREA, 0] + _effects(of_mean, truth, rng)
    y: Any
    if binary:
        y = rng.binomial(1, expit(mean))
    else:
        truth["unit_sd"] = np.abs(rng.normal(0, 1, 1))
        count = len(_X)
        errors = mixture_errors(count, truth, rng) if "mixture" in parts else rng.normal(size=count)
        y = mean + truth["unit_sd"] * np.exp(_effects(of_log_sd, truth, rng)) * errors

    def quantities(draws: Values) -> Values:
        """Return each quantity's first and last element, or its norm if signs are arbitrary."""
        found: Values = {}
        for name in truth:
            flat = draws[name].reshape(len(draws[name]), -1)
            if name in ("u_context", "u_variance", "u_area_slope"):
                flat = np.linalg.norm(flat, axis=1, keepdims=True)
            found |= {f"{name}[{j}]": flat[:, j] for j in {0, flat.shape[1] - 1}}
        linear = draws["beta"][:, 0] + draws["beta"][:, 1] * _X + draws["effect"][:, _AREA, 0]
        linear = linear + (draws["u_cluster"][:, _CLUSTER] if "u_cluster" in truth else 0)
        return found | {"misfit": ((y - (expit(linear) if binary else linear)) ** 2).sum(axis=1)}

    return _model(y, binary, parts), truth, quantities


def _model(y: Floats, binary: bool, parts: tuple[str, ...]) -> Any:
    design: Values = {"area": "area", "cluster": "cluster"}
    survey = Survey(_RECORDS.assign(y=y), replicates=0, **design)
    formula = "y ~ s(x)" if "smooth" in parts else "y ~ x"
    if "groups" in parts:
        formula += " + (1 | group)"
    priors = Priors(scale=_SCALE, coefficient_sd=_COEFFICIENT_SD, unit_scale=None if binary else 1)
    options: Values = {"priors": priors, "cluster_effects": "cluster-effects" in parts}
    options["contextual"] = "contextual" in parts and Population(_RECORDS, **design)
    if binary:
        return LogisticMixed(formula, survey, **options)
    return NestedError(
        formula,
        survey,
        errors="mixture" if "mixture" in parts else "normal",
        area_scales="area-scales" in parts,
        variance_formula="z" if "variance-formula" in parts else None,
        **options,
    )

"""Small data sets from the priors of the area-level parts: space, time, tails, curves and scales.

The draws are written from the models' equations. Only the spline's basis is the package's own.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from hbsae.arrays import Floats
from hbsae.components.effects.splines import Spline
from hbsae.components.priors import Priors
from hbsae.errors import DataError
from hbsae.models.logistic_normal import LogisticNormal
from hbsae.models.normal_normal import NormalNormal
from hbsae.models.poisson import Poisson

Values = dict[str, Any]

TAILS = {"effects": "heavy-tailed"}
_GROUPS, _NOISY = {"groups": True}, {"noisy": True}
_BYM2_AR1 = {"spatial": "bym2", "temporal": "ar1"}
_OF_ALL_KINDS = {"spatial": "sar", "temporal": "random-walk", **TAILS, **_GROUPS}
# Every likelihood meets each of space, time, heavy tails, and an effect that areas share.
AREA_PARTS: dict[str, Values] = {
    "bym2-poisson": {"sampling": "poisson", "spatial": "bym2", **TAILS},
    "sar-beta": {"sampling": "beta", "spatial": "sar"},
    "space-time": {"sampling": "multinomial", **_BYM2_AR1},
    "random-walk": {"temporal": "random-walk", **TAILS},
    "spline-log": {"transform": "log", "spline": True},
    "arcsine": {"transform": "arcsine", "spatial": "bym2"},
    "sar-tails": {"spatial": "sar", **TAILS, **_NOISY},
    "poisson-time": {"sampling": "poisson", "temporal": "ar1", **_GROUPS},
    "beta-time": {"sampling": "beta", "temporal": "random-walk", **TAILS, **_GROUPS},
    "multinomial-groups": {"sampling": "multinomial", **TAILS, **_GROUPS},
    "logit-space-time": {"sampling": "normal", **_BYM2_AR1, **TAILS, **_GROUPS, **_NOISY},
    "shares-space-time": {"sampling": "multinomial", "rates": "shares", **_OF_ALL_KINDS},
    "separate-space-time": {"sampling": "multinomial", "rates": "separate", **_OF_ALL_KINDS},
}
PLACES, SCALE, COEFFICIENT_SD = 9, 0.4, 0.6
PAIRS = [(0, 1), (1, 2), (2, 3), (0, 3), (3, 4), (4, 5), (6, 7)]  # two components and an island
_COMPONENTS = slice(0, 6), slice(6, 8)
_YEARS = np.array([0.0, 1, 2, 4])  # the last is forecast
_ZONES, _COVARIATE_SD = 4, 0.5


def walk_root(positions: Floats, sampled: slice) -> Floats:
    """Return a root of a walk's covariance, with mean 0 and mean variance 1 where `sampled`."""
    walk = np.tri(len(positions)) * np.sqrt(np.diff(positions, prepend=positions[0]))
    walk -= walk[sampled].mean(axis=0)
    return walk / np.sqrt((walk[sampled] ** 2).sum(axis=1).mean())


def field_root(spatial: str | None, truth: Values, rng: np.random.Generator) -> Floats:
    """Return a root of the covariance of a SAR field, whose ρ it draws, or of the scaled CAR."""
    links = np.zeros((PLACES, PLACES))
    for i, j in PAIRS:
        links[i, j] = links[j, i] = 1
    if spatial == "sar":
        truth["spatial_rho"] = rho = rng.uniform(-1, 1)
        return np.linalg.inv(
            np.eye(PLACES) - rho * links / np.maximum(links.sum(axis=1), 1)[:, None]
        )
    root = np.eye(PLACES)
    for component in _COMPONENTS:
        own = links[component, component]
        covariance = np.linalg.pinv(np.diag(own.sum(axis=1)) - own, rcond=1e-10)
        values, vectors = np.linalg.eigh(covariance / np.exp(np.log(np.diag(covariance)).mean()))
        root[component, component] = vectors * np.sqrt(values.clip(0))
    return root


def _covariance_root(name: str, count: int, truth: Values, rng: np.random.Generator) -> Floats:
    """Draw the sds of one or two indicators, and their correlation, which is LKJ(2)."""
    truth[f"{name}_sd"] = sd = np.abs(rng.normal(0, SCALE, count))
    correlation = np.where(np.eye(count), 1, 2 * rng.beta(2, 2) - 1)
    if count > 1:
        truth[f"{name}_corr"] = correlation
    return sd[:, None] * np.linalg.cholesky(correlation)


def place_effects(
    name: str,
    parts: Values,
    field: Floats,
    shape: tuple[int, int],
    truth: Values,
    rng: np.random.Generator,
) -> Floats:
    """Draw the effects σ (√(1 − φ) v + √φ s), as (place, column, indicator)."""
    count, is_sar = shape[1], parts.get("spatial") == "sar"
    root = _covariance_root(name, count, truth, rng)
    v, s = rng.standard_normal((2, PLACES, *shape)) @ root.T
    if name == "area" and "effects" in parts:
        widest = 4 if parts.get("sampling") == "poisson" else 10
        truth["outlier_share"] = rng.beta(1, 9)
        truth["outlier_ratio"] = np.exp(rng.uniform(np.log(2), np.log(widest)))
        (s if is_sar else v)[rng.random(PLACES) < truth["outlier_share"]] *= truth["outlier_ratio"]
    share: Any = float(is_sar)
    if parts.get("spatial") == "bym2":
        truth[f"{name}_spatial_share"] = share = rng.beta(0.5, 1, count)
    return np.sqrt(1 - share) * v + np.sqrt(share) * np.tensordot(field, s, 1)


def _effects(parts: Values, count: int, truth: Values, rng: np.random.Generator) -> Floats:
    """Draw the sum of the effects in space and time, as (place, period, indicator)."""
    field = field_root(parts.get("spatial"), truth, rng)
    lasting = place_effects("area", parts, field, (1, count), truth, rng)
    if "temporal" not in parts:
        return lasting
    over_time = walk = walk_root(_YEARS, slice(-1))
    if parts["temporal"] == "ar1":
        truth["temporal_rho"] = rho = rng.uniform()
        over_time = np.linalg.cholesky(rho ** np.abs(_YEARS[:, None] - _YEARS))
    truth["trend_sd"] = sd = np.abs(rng.normal(0, SCALE, count))
    trend = walk @ rng.normal(0, sd, (len(_YEARS), count))
    return (
        lasting
        + trend
        + over_time @ place_effects("deviation", parts, field, (len(_YEARS), count), truth, rng)
    )


def _observed(
    parts: Values, zeta: Floats, n: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Return θ, the direct estimates or counts, and their variances."""
    kind = parts.get("rates", parts.get("sampling", parts.get("transform")))
    variance = np.ones(zeta.shape) / n
    noisy = rng.normal(zeta, np.sqrt(variance))
    if kind == "poisson":
        events = rng.poisson(np.minimum(n * np.exp(zeta), 1e9))
        return np.exp(zeta), events.astype(float), variance
    if kind in ("multinomial", "shares"):
        shares = softmax(np.pad(zeta, [(0, 0), (0, 1)]), axis=1)
        counts = rng.multinomial(n[:, 0].astype(int), shares)
        if kind == "multinomial":
            shares, counts = shares.cumsum(axis=1), counts.cumsum(axis=1)
        return shares[:, :-1], counts[:, :-1] / n, variance
    if kind == "separate":
        return expit(zeta), rng.binomial(n.astype(int), expit(zeta)) / n, variance
    if kind == "normal":  # of rates
        rates = expit(zeta) + (noisy - zeta) / 5
        if ((rates < 0) | (rates > 1)).any():
            raise DataError("No direct estimate of a rate is so far out.")
        return expit(zeta), rates, variance / 25
    if kind == "beta":
        theta = expit(zeta.clip(-12, 12))
        zero, one = (1 - theta) ** n, theta**n
        uniform = rng.random(zeta.shape)
        mean = (theta - one) / (1 - zero - one)
        between = rng.beta(mean * (n - 1), (1 - mean) * (n - 1))
        return theta, np.select([uniform < zero, uniform > 1 - one], [0, 1], between), variance
    if kind == "log":
        y = np.exp(noisy - variance / 2)
        return np.exp(zeta), y, variance * y**2
    if kind == "arcsine":
        angle = rng.normal(zeta, np.sqrt(variance / 4))
        if ((angle < 0) | (angle > np.pi / 2))[:-1].any():
            raise DataError("No rate has such an angle.")
        return np.sin(zeta) ** 2, np.sin(angle) ** 2, variance
    return zeta, noisy, variance


def with_area_parts(name: str, rng: np.random.Generator) -> Any:
    """Draw a case whose last row and last period have no sample. With time, one row is missing."""
    parts = AREA_PARTS[name]
    count = 2 if parts.get("sampling") == "multinomial" else 1
    truth: Values = {"beta": rng.normal(0, COEFFICIENT_SD, (2, count))}
    effects = _effects(parts, count, truth, rng)
    place, period = np.indices(effects.shape[:2]).reshape(2, -1)
    x = np.sin(7.0 * place + period)
    n = np.resize([8.0, 20, 50], len(place))[:, None]
    zeta = truth["beta"][0] + np.outer(x, truth["beta"][1]) + effects.reshape(-1, count)
    if "noisy" in parts:
        zeta += np.outer(rng.normal(0, _COVARIATE_SD, len(x)), truth["beta"][1])
    if "groups" in parts:
        root = _covariance_root("zone", count, truth, rng)
        zeta += (rng.standard_normal((_ZONES, count)) @ root.T)[place % _ZONES]
    if "spline" in parts:
        truth["s_x_sd"] = np.abs(rng.normal(0, SCALE, 1))
        basis = Spline.of(x[:-1], "x")(x)
        zeta += basis @ rng.normal(0, truth["s_x_sd"], (basis.shape[1], 1))
    theta, y, variance = _observed(parts, zeta, n, rng)
    y[-1] = y[period == len(_YEARS) - 1] = np.nan
    rows = (place != 2) | (period != 1)
    names = ["a", "b"][:count]
    table = pd.DataFrame(y, columns=names).assign(
        place=place, year=_YEARS[period].astype(int), x=x, n=n, v=variance[:, 0]
    )
    table = table.assign(zone=place % _ZONES, x_variance=_COVARIATE_SD**2)
    formula = f"{' + '.join(names)} ~ {'s(x)' if 'spline' in parts else 'x'}"
    model = _model(parts, f"{formula} + (1 | zone)" if "groups" in parts else formula, table[rows])
    # Under the arcsine, θ has ties where it is 0 or 1.
    value = "zeta" if name == "arcsine" else "theta"
    parameters = list(truth)
    truth[value] = (zeta if name == "arcsine" else theta)[rows]
    direct = (y / n if parts.get("sampling") == "poisson" else y)[rows]

    def quantities(draws: Values) -> Values:
        chosen = {key: draws[key][:, 0, 1] if "corr" in key else draws[key] for key in parameters}
        chosen[value] = draws[value][:, [0, 3, 6, -1]]
        flat = {key: each.reshape(len(each), -1).T for key, each in chosen.items()}
        found = {f"{key}[{j}]": column for key in flat for j, column in enumerate(flat[key])}
        return found | {"misfit": np.nansum(n[rows] * (direct - draws[value]) ** 2, axis=(1, 2))}

    return model, truth, quantities


def _model(parts: Values, formula: str, table: pd.DataFrame) -> Any:
    options = {key: value for key, value in parts.items() if value is not True}
    options |= {"area": "place", "priors": Priors(scale=SCALE, coefficient_sd=COEFFICIENT_SD)}
    if "noisy" in parts:
        options["covariate_variance"] = {"x": "x_variance"}
    if "spatial" in parts:
        options["neighbours"] = pd.DataFrame(PAIRS, columns=["place", "neighbour"])
    if "temporal" in parts:
        options |= {"area": ["place", "year"], "time": "year"}
    if options.get("sampling") == "poisson":
        del options["sampling"]
        return Poisson(formula, table, exposure="n", **options)
    if options.get("sampling") == "normal":
        return LogisticNormal(formula, table, variance="v", **options)
    if "sampling" in parts:
        return LogisticNormal(formula, table, n_effective="n", **options)
    errors: Values = (
        {"n_effective": "n"} if parts.get("transform") == "arcsine" else {"variance": "v"}
    )
    return NormalNormal(formula, table, **errors, **options)

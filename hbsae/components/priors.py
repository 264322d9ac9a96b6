"""Priors: what the user asks for, and the numbers that this comes to for given data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from hbsae.arrays import Floats, Mask
from hbsae.components.covariance_prior import FAMILIES, FLAT_RATIO
from hbsae.components.regression import Regression
from hbsae.doubts import Doubt
from hbsae.draws import Draws, auxiliary
from hbsae.errors import SpecError, check_between, check_choice, listing, suggestion
from hbsae.tables.formulas.wide_designs import qr

# Default scales, in multiples of the spread of the data.
DEFAULT_SCALES = {name: family.default_scale for name, family in FAMILIES.items()}
COEFFICIENT_SPREADS = 2.5


class _ByTerm(dict[str, Sequence[float]]):
    """The checked {term: (mean, sd)} of a `Priors`, which must stay hashable."""

    optional = False  # whether a formula may lack some of the terms
    coefficient_sd: float | None = None

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __call__(self, design: Floats, centre: float, spread: float) -> tuple[Floats, Floats]:
        """Stand in for the method `Priors.coefficients`, which an earlier release offered."""
        return _common_prior(self.coefficient_sd, design, centre, spread)


def _checked_pairs(given: object) -> _ByTerm:
    if given is None:
        return _ByTerm()
    if not (isinstance(given, Mapping) and all(isinstance(term, str) for term in given)):
        raise SpecError(
            f"coefficients must give terms a mean and an sd, as in {{'x': [0.5, 0.1]}}, not "
            f"{given!r}. For one sd on all the terms, use coefficient_sd."
        )
    pairs = _ByTerm()
    for term, pair in given.items():
        values = list(pair) if isinstance(pair, list | tuple) or np.ndim(pair) == 1 else []
        numbers = all(isinstance(each, Real) and not isinstance(each, bool) for each in values)
        if not (len(values) == 2 and numbers and np.isfinite(values).all() and values[1] > 0):
            raise SpecError(
                f"coefficients gives '{term}' {pair!r}. It needs [mean, sd], two finite numbers "
                "with the sd above 0, such as [0.5, 0.1]."
            )
        pairs[term] = (float(values[0]), float(values[1]))
    pairs.optional = isinstance(given, _ByTerm) and given.optional
    return pairs


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors on the area effects' covariance Σ and on the coefficients.

    Parameters
    ----------
    area_effects
        "half-normal": each area sd ~ |N(0, scale²)|. "uniform": each area sd ~ U(0, scale).
        "exponential": each area sd is exponential with mean scale. "gamma": each is gamma with
        shape 2 and mean scale, whose density is zero at zero (Chung and others 2013).
        "inverse-gamma": each area variance is inverse-gamma with shape 1 and scale², which is worth
        two areas whose effects are ± scale. All five come with LKJ(2) correlations.
        "wishart": Σ⁻¹ ~ Wishart with K degrees of freedom and inverse scale diag(scale²); for a
        diagonal Σ, each variance keeps that prior's margin.
        "flat-ratio", for unit-level models: flat on β, log σe² and σu²/σe², as in R's hbsae.
    scale
        In units of a standard deviation: one number, or one for each indicator. By default it
        follows the spread of the data, so that results do not depend on units.
    coefficient_sd
        Coefficients ~ N(0, coefficient_sd²) on the formula's own columns. By default the prior is
        Zellner's, centred and scaled on the data, and unaffected by how covariates are coded.
    unit_scale
        For unit-level models: σe ~ |N(0, unit_scale²)|. By default it follows the data too.
    coefficients
        {term: [mean, sd]}, with terms named as `parameters()` names them. Each of these is
        N(mean, sd²) on the formula's own column, independently, in every indicator that has the
        term. The other coefficients keep N(0, coefficient_sd²) if that is given. Otherwise they
        keep Zellner's prior conditional on the named ones, so the intercept's prior moves with
        them and keeps the regression centred on the data.

    Examples
    --------
    >>> import hbsae
    >>> flat = hbsae.Priors(area_effects="uniform", scale=10, coefficient_sd=100)
    >>> model = hbsae.FayHerriot("estimate ~ 1", "data/milk.csv", area="area", se="se", priors=flat)
    >>> model.fit(seed=1).parameters()[["quantity", "estimate"]].round(1)
      quantity  estimate
    0     beta       0.9
    1  area_sd       0.2
    """

    area_effects: str = "half-normal"
    scale: float | Sequence[float] | None = None
    coefficient_sd: float | None = None
    unit_scale: float | None = None
    coefficients: Mapping[str, Sequence[float]] | None = None

    def __post_init__(self) -> None:
        check_choice("area_effects", self.area_effects, [*FAMILIES, FLAT_RATIO])
        if isinstance(self.scale, list | tuple | np.ndarray):
            object.__setattr__(self, "scale", tuple(self.scale))
        if self.scale is not None:
            for scale in self.scale if isinstance(self.scale, tuple) else [self.scale]:
                check_between("scale", scale, 0)
        for name in ("coefficient_sd", "unit_scale"):
            if getattr(self, name) is not None:
                check_between(name, getattr(self, name), 0)
        pairs = _checked_pairs(self.coefficients)
        pairs.coefficient_sd = self.coefficient_sd
        object.__setattr__(self, "coefficients", pairs)
        if pairs and self.area_effects == FLAT_RATIO:
            raise SpecError(
                "The flat-ratio prior is flat on every coefficient, so it takes no coefficients. "
                "Leave out one of the two."
            )

    def area_scale(self, spread: Floats) -> Floats:
        """Return the scale for each indicator, given the `spread` of its data."""
        if self.area_effects == FLAT_RATIO:
            return np.ones(len(spread))
        if self.scale is None:
            return DEFAULT_SCALES[self.area_effects] * spread
        if isinstance(self.scale, tuple) and len(self.scale) != len(spread):
            raise SpecError(
                f"scale lists {len(self.scale)} number(s) for {len(spread)} indicator(s). Give one "
                "number, or one for each indicator."
            )
        return np.full(len(spread), self.scale, dtype=float)


def _released_method(
    self: Priors, design: Floats, centre: float, spread: float
) -> tuple[Floats, Floats]:
    """Return the mean and the root of the covariance of the coefficients' common prior.

    It is for a `design` matrix, and a response that lies near `centre`, give or take `spread`.
    """
    return _common_prior(self.coefficient_sd, design, centre, spread)


# A released method has the field's name. It stays on the class, and the field's value is callable.
Priors.coefficients = _released_method  # type: ignore[assignment]


def with_optional_terms(priors: Priors) -> Priors:
    """Return the same priors for a refit, whose formula or data may lack some named terms."""
    pairs = _ByTerm(priors.coefficients or {})
    pairs.optional = True
    return replace(priors, coefficients=pairs)


def _for_terms(priors: Priors, terms: Sequence[str]) -> Priors:
    """Return the priors without any optional term that is absent. Refuse other unknown terms."""
    pairs = priors.coefficients
    assert isinstance(pairs, _ByTerm)
    for term in pairs:
        if term not in terms and not pairs.optional:
            hint = suggestion(term, terms)
            raise SpecError(f"coefficients names '{term}', which is not a term. {hint}")
    return replace(priors, coefficients={term: pairs[term] for term in pairs if term in terms})


def _common_prior(
    sd: float | None, design: Floats, centre: float, spread: float
) -> tuple[Floats, Floats]:
    """Return b and A such that β ~ N(b, AA′), for a response near `centre` give or take `spread`.

    Without an `sd`, AA′ = (2.5 spread)² m (X′X)⁻¹ for m rows, and Xb is as near `centre` as the
    `design` allows. What it does not allow, in a model without an intercept, widens the prior.
    """
    rows, terms = design.shape
    if sd is not None:
        return np.zeros(terms), sd * np.eye(terms)
    orthogonal, triangle = qr(design)
    inverse = np.linalg.inv(triangle)
    mean = inverse @ (orthogonal.T @ np.full(rows, centre))
    spread = np.sqrt(spread**2 + np.mean((design @ mean - centre) ** 2))
    return mean, COEFFICIENT_SPREADS * spread * np.sqrt(rows) * inverse


def _coefficient_prior(
    priors: Priors, terms: Sequence[str], design: Floats, centre: float, spread: float
) -> tuple[Floats, Floats]:
    """Return b and A for one indicator: the named terms' own priors, and the rest given those."""
    pairs = priors.coefficients or {}
    named = np.array([term in pairs for term in terms], bool)
    if not named.any():
        return _common_prior(priors.coefficient_sd, design, centre, spread)
    # With the named terms last the root is upper triangular, so its first rows are a regression of
    # the other coefficients on the named ones, and their conditional root.
    order, others = np.argsort(named, kind="stable"), int(np.sum(~named))
    mean, root = _common_prior(priors.coefficient_sd, design[:, order], centre, spread)
    slopes = root[:, others:] @ np.linalg.inv(root[others:, others:])
    slopes[others:] = np.eye(len(terms) - others)
    own_mean, own_sd = np.transpose([pairs[term] for term in terms if term in pairs])
    mean += slopes @ (own_mean - mean[others:])
    root[:, others:] = slopes * own_sd
    back = np.argsort(order)
    return mean[back], root[np.ix_(back, back)]


@dataclass(frozen=True, eq=False)
class ScaledPriors:
    """`Priors` in the numbers that they come to for one data set.

    B (term, indicator) is beta_mean + beta_root h, with h ~ N(0, I).
    """

    asked: Priors
    terms: tuple[str, ...]
    indicators: tuple[str, ...]
    centre: Floats  # of the data on the scale of the regression, by indicator
    spread: Floats
    beta_mean: Floats
    beta_root: Floats  # (term, indicator, coefficient)

    @classmethod
    def of(
        cls,
        asked: Priors,
        regression: Regression,
        used: Mask,
        indicators: tuple[str, ...],
        centre: Floats,
        spread: Floats,
    ) -> "ScaledPriors":
        """Scale the priors. `used` (row, indicator) says which rows of the design have data."""
        asked, included = _for_terms(asked, regression.terms), regression.included
        mean, root = np.zeros(included.shape), np.zeros((*included.shape, included.sum()))
        ends = included.sum(axis=0).cumsum()
        for k, terms in enumerate(included.T):
            design = regression.design[np.ix_(used[:, k], terms)]
            own = slice(ends[k] - terms.sum(), ends[k])
            names = [regression.terms[j] for j in np.flatnonzero(terms)]
            mean[terms, k], root[terms, k, own] = _coefficient_prior(
                asked, names, design, centre[k], spread[k]
            )
        return cls(asked, regression.terms, indicators, centre, spread, mean, root)

    @property
    def flat(self) -> bool:
        return self.asked.area_effects == FLAT_RATIO

    @property
    def yardstick(self) -> Floats:
        """The spread of the data, unless a scale that the user gave takes its place."""
        asked = self.asked
        if asked.scale is None or self.flat:
            return self.spread
        return asked.area_scale(self.spread) / DEFAULT_SCALES[asked.area_effects]

    @property
    def unit_scale(self) -> Floats:
        if self.asked.unit_scale is None:
            return DEFAULT_SCALES["half-normal"] * self.spread
        return np.full(len(self.spread), float(self.asked.unit_scale))

    def of_indicator(self, k: int) -> tuple[Floats, Floats]:
        """Return the mean and a root of the covariance of one indicator's coefficients."""
        root = self.beta_root[:, k]
        return self.beta_mean[:, k], root[:, root.any(axis=0)]

    def warnings(self, draws: Draws) -> list[str]:
        """Name the parameters that their prior decides, and the priors that the data contradict."""
        notes = list[str]()
        if "unit_sd" in draws and (draws["unit_sd"].mean(axis=0) > 1.5 * self.unit_scale).any():
            text = "The prior holds the unit sd down. Raise unit_scale, or leave it out."
            notes.append(Doubt(text, "prior"))
        named = np.array([term in (self.asked.coefficients or {}) for term in self.terms], bool)
        gap, sd = self._conditional_gaps(draws["beta"], named)
        shift, spread = abs(gap.mean(axis=0)), gap.std(axis=0)
        led = (spread > sd / 2) | (shift > 3 * sd)
        if names := self._labels(led & (sd > 0) & ~named[:, None]):
            notes.append(
                f"The coefficient prior dominates the data for {listing(names)}. Check that "
                "coefficient_sd suits the units, and that every category has informative data."
            )
        # If the prior is right, the posterior mean's shift has the variance that the data removed.
        # A fifth of the prior sd is added for the Monte Carlo error of both.
        expected = np.sqrt(np.maximum(sd**2 - spread**2, 0) + (sd / 5) ** 2)
        if names := self._labels((shift > 3 * expected) & (sd > 0) & named[:, None]):
            text = (
                f"The data conflict with the prior given for {listing(names)}. Check that its mean "
                "and sd in `coefficients` suit the units and the scale of the regression."
            )
            notes.append(Doubt(text, "prior"))
        return notes

    def _conditional_gaps(self, beta: Floats, named: Mask) -> tuple[Floats, Floats]:
        """Return the draws less their prior mean, and the prior sd (term, indicator).

        For the terms that are not `named`, both are conditional on those that are.
        """
        gap, root = beta - self.beta_mean, self.beta_root.copy()
        for j, k, c in np.argwhere(named[:, None, None] & (root != 0)):
            gap[:, ~named, k] -= np.outer(gap[:, j, k], root[~named, k, c] / root[j, k, c])
            root[~named, k, c] = 0
        return gap, np.linalg.norm(root, axis=-1)

    def _labels(self, chosen: Mask) -> list[str]:
        return [f"{self.terms[j]} for {self.indicators[k]}" for j, k in np.argwhere(chosen)]


def coefficients(priors: ScaledPriors) -> Any:
    """Add the coefficients `beta` (term, indicator) to the current PyMC model."""
    import pymc as pm

    dims, root, sd = ("term", "indicator"), priors.beta_root, priors.asked.coefficient_sd
    if priors.flat:
        return pm.Flat("beta", dims=dims)
    if sd is not None and not priors.asked.coefficients and root.any(axis=-1).all():
        return pm.Normal("beta", 0, sd, dims=dims)
    raw = auxiliary(pm.Normal("beta_raw", shape=root.shape[-1]))
    deviation = (pm.Data("beta_root", root) * raw).sum(axis=-1)
    return pm.Deterministic("beta", pm.Data("beta_mean", priors.beta_mean) + deviation, dims=dims)

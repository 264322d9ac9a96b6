"""The multinomial sampling model for nested rates or for shares, at an effective sample size."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import gammaln

from hbsae.arrays import Floats, Mask
from hbsae.components.likelihoods.likelihood import Likelihood
from hbsae.errors import DataError, SpecError, counted
from hbsae.tables.estimates.design_effect import effective_sizes, size_warnings
from hbsae.tables.estimates.direct_table import DirectTable

_TINY = 1e-300  # keeps 0 × log 0 at 0 when a class's share underflows


@dataclass(frozen=True, eq=False)
class MultinomialSampling(Likelihood):
    """K nested rates cut an area's sample into K + 1 classes, with shares ξ̂_ik and true ξ_ik.

        log p(y_i | θ_i) = log Γ(n*_i + 1) + Σ_k [n*_i ξ̂_ik log ξ_ik − log Γ(n*_i ξ̂_ik + 1)]

    Counts need not be whole. Where a rate is unused, the two classes that it separates are merged
    into the upper one.
    """

    name: ClassVar[str] = "multinomial"
    dims: ClassVar[dict[str, str]] = {
        "used": "area indicator",
        "values": "area indicator",
        "whole": "area indicator",
        "n_effective": "area",
    }

    used: Mask
    values: Floats
    whole: Floats  # 1 for fractions, 100 for percentages
    n_effective: Floats

    @classmethod
    def of(cls, direct: DirectTable) -> tuple[Self, list[str]]:
        size, notes = checked_sizes(direct)
        used = direct.present & (size > 0)[:, None]
        whole = np.broadcast_to(direct.whole, used.shape).copy()
        size = np.where(used.any(axis=1), size, 0)
        return cls(used, np.where(used, direct.values, 0), whole, size), notes

    @cached_property
    def classes(self) -> tuple[Floats, Floats]:
        """D (area, class, indicator) and e (area, class), so that the class shares are Dθ + e."""
        areas, count = self.used.shape
        # Row k of `bounds` picks the highest used rate up to k; the last row stands for everyone.
        bounds = np.zeros((areas, count + 2, count))
        for k in range(count):
            bounds[:, k + 1] = np.where(self.used[:, [k]], np.eye(count)[k], bounds[:, k])
        rest = np.tile(np.eye(count + 1)[-1] + _TINY, (areas, 1))
        return np.diff(bounds, axis=1) / self.whole[:, None, :], rest

    def _rates(self, shares: Floats) -> Floats:
        """Return the rates, as fractions, that the classes' shares give."""
        return shares.cumsum(axis=-1)[..., :-1]

    def _each_share(self, theta: Floats) -> list[Floats]:
        """Return the classes' shares one by one, since NumPy is slow along a short last axis."""
        differences, rest = self.classes
        found = []
        for c in range(rest.shape[1]):
            share = np.broadcast_to(rest[:, c], theta.shape[:-1])
            for k in np.flatnonzero(differences[:, c].any(axis=0)):
                share = share + differences[:, c, k] * theta[..., k]
            found.append(np.maximum(share, _TINY))
        return found

    def _shares(self, theta: Floats) -> Floats:
        return np.stack(self._each_share(theta), axis=-1)

    @cached_property
    def counts(self) -> Floats:
        shares = self._shares(self.values)
        return self.n_effective[:, None] * np.where(shares > 1e-15, shares, 0)

    @cached_property
    def _constant(self) -> Floats:
        return gammaln(self.n_effective + 1) - gammaln(self.counts + 1).sum(axis=-1)

    def log_likelihood(self, theta: Floats) -> Floats:
        pairs = zip(self.counts.T, self._each_share(theta), strict=True)
        return sum((count * np.log(share) for count, share in pairs), self._constant)

    def curvature(self, theta: Floats) -> tuple[Floats, Floats]:
        score, information = np.zeros(theta.shape), np.zeros((*theta.shape, theta.shape[-1]))
        by_class = self.classes[0].swapaxes(0, 1), self.counts.T, self._each_share(theta)
        for slope, count, share in zip(*by_class, strict=True):
            # The floor only steadies the search for a mode; no density is evaluated with it.
            scaled = 1 / np.maximum(share, 1e-12)
            own = np.flatnonzero(slope.any(axis=0))
            for j in own:
                score[..., j] += count * slope[:, j] * scaled
                for k in own:
                    information[..., j, k] += self.n_effective * slope[:, j] * slope[:, k] * scaled
        return score, information

    def variance(self, theta: Floats) -> Floats:
        return theta * (self.whole - theta) / np.where(self.used, self.n_effective[:, None], 1)

    def replicate(self, theta: Floats, rng: np.random.Generator) -> Floats:
        shares = _sample_shares(self.n_effective, self._shares(theta), rng)
        return self._rates(shares) * self.whole

    def discrepancies(self, theta: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return Pearson's χ², which is (y − θ)′ Ψ⁻¹ (y − θ) for the multinomial Ψ at θ."""
        shares = self._shares(theta)
        rates = self._rates(shares)
        variance = np.maximum(rates * (1 - rates), 1e-100)

        def discrepancy(sample_shares: Floats, size: Floats) -> Floats:
            gap = sample_shares - shares
            overall = (size * (gap**2 / shares).sum(axis=-1)).sum(axis=1)
            each = self.used * size[:, None] * self._rates(gap) ** 2 / variance
            return np.column_stack([overall, each.sum(axis=1)])

        replicate = _sample_shares(self.n_effective, shares, rng)
        return (
            discrepancy(self._shares(self.values), self.n_effective),
            discrepancy(replicate, rounded(self.n_effective) * (self.n_effective > 0)),
        )

    def build(self, theta: Any, dim: str) -> None:
        """Here y holds the counts of the classes."""
        import pymc as pm
        import pytensor.tensor as pt

        differences, rest = self.classes
        shares = (pm.Data("differences", differences) * theta[:, None, :]).sum(axis=-1)

        def logp(counts: Any, size: Any, shares: Any, constant: Any) -> Any:
            return constant + (counts * pt.log(shares)).sum(axis=-1)

        def random(n: Floats, shares: Floats, constant: Floats, rng: Any, size: Any) -> Floats:
            return _sample_shares(n, shares, rng) * n[..., None]

        pm.CustomDist(
            "y",
            pm.Data("n_effective", self.n_effective),
            shares + pm.Data("rest", rest),
            pm.Data("log_coefficient", self._constant),
            logp=logp,
            random=random,
            signature="(),(c),()->(c)",
            class_name="Multinomial",
            observed=pm.Data("counts", self.counts),
        )


@dataclass(frozen=True, eq=False)
class CategoricalSampling(MultinomialSampling):
    """The same for the shares of K categories. An unused one joins the class of all the others."""

    name: ClassVar[str] = "categorical"

    @cached_property
    def classes(self) -> tuple[Floats, Floats]:
        areas, count = self.used.shape
        own = np.eye(count) * (self.used / self.whole)[:, None, :]
        differences = np.concatenate([own, -own.sum(axis=1, keepdims=True)], axis=1)
        return differences, np.tile(np.eye(count + 1)[-1] + _TINY, (areas, 1))

    def _rates(self, shares: Floats) -> Floats:
        return shares[..., :-1]


def checked_sizes(direct: DirectTable, name: str = "multinomial") -> tuple[Floats, list[str]]:
    """Return the areas' effective sample sizes, and warnings."""
    if not all(direct.proportions or ()):
        raise SpecError(
            f"The {name} sampling model is for headcounts and proportions: other indicators "
            'vary differently. Use sampling = "normal", with smooth = true if domains are small.'
        )
    source = "n" if np.isnan(direct.n_effective).all() else "n_effective"
    if source == "n" and not (direct.n > 0).any():
        raise SpecError(
            f"The {name} sampling model needs sample sizes. Name their column in `n` "
            "(with sampling variances) or in `n_effective`."
        )
    size = effective_sizes(direct)
    sampled, labels = direct.present.any(axis=1), direct.areas.labels
    if (unknown := sampled & np.isnan(size)).any():
        raise DataError(
            f"The sample size ({source}) is missing in {counted(labels[unknown])} with a "
            "direct estimate. Fill it in, or blank the estimate."
        )
    notes = size_warnings(direct, size)
    if (empty := sampled & (size == 0)).any():
        notes.append(
            f"The sample size ({source}) is zero in {counted(labels[empty], most=50)}, so the "
            "direct estimates there are not used. The model predicts them instead."
        )
    return size, notes


def rounded(n_effective: Floats) -> Floats:
    return np.maximum(np.rint(n_effective), 1)


def _sample_shares(n_effective: Floats, shares: Floats, rng: np.random.Generator) -> Floats:
    size = rounded(n_effective)
    counts = rng.multinomial(size.astype(int), shares / shares.sum(axis=-1, keepdims=True))
    return counts / size[..., None]

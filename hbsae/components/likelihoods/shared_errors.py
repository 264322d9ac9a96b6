"""The part of the sampling errors that a block of areas has in common.

It moves what the survey sees, and never the true values:

    y_i ~ sampling(link(ζ_i + s_i η_b)),    η_b ~ N(m_b, R) for the block b of area i,

with known s_i, and with the sampling model's own errors reduced by as much. On the scale of rates,
the mean m_b makes the common error average zero.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from hbsae.arrays import Floats, Ints, Mask, diagonal, outer, ratio, solve, sums, well_conditioned
from hbsae.components.likelihoods.likelihood import Likelihood
from hbsae.components.links import Link
from hbsae.draws import Draws, auxiliary

NAME = "shared_error"


@dataclass(frozen=True, eq=False)
class SharedErrors:
    dims: ClassVar[dict[str, str]] = {
        "block": "area",
        "sd": "area indicator",
        "centre": "block indicator",
        "correlation": "indicator other_indicator",
    }

    block: Ints  # any block, for an area whose sd is 0
    sd: Floats  # s
    centre: Floats  # m
    correlation: Floats  # R

    @classmethod
    def of(cls, block: Ints, covariance: Floats, link: Link, typical: Floats) -> Self:
        """Linearise each area's shared `covariance` at its block's `typical` latent values."""
        count = typical.shape[1]
        jacobian = np.broadcast_to(link.jacobian(typical), (len(typical), count, count))
        inverse = np.linalg.inv(jacobian)[block]
        latent = inverse @ covariance @ inverse.swapaxes(1, 2)
        sd = np.sqrt(diagonal(latent))
        pairs = np.nan_to_num(ratio(latent, outer(sd))).sum(axis=0)
        correlation = np.where(np.eye(count), 1, pairs / np.maximum(outer(sd > 0).sum(axis=0), 1))
        correlation = well_conditioned(correlation)
        members = np.maximum([sums(block, column > 0, len(typical)) for column in sd.T], 1)
        mean_sd = np.transpose([sums(block, column, len(typical)) for column in sd.T] / members)
        # The curvature of the link, from points that have the error's mean and covariance.
        steps = np.sqrt(count) * np.linalg.cholesky(correlation).T[:, None, :] * mean_sd
        moved = (link.values(typical + steps) + link.values(typical - steps)).mean(axis=0) / 2
        offset = solve(jacobian, link.values(typical) - moved)
        return cls(block, sd, np.nan_to_num(ratio(offset, mean_sd)), correlation)

    def only(self, areas: Mask) -> Self:
        return replace(self, block=self.block[areas], sd=self.sd[areas])

    def mean(self, draws: Draws) -> Floats:
        """Return s_i η_b (draw, area, indicator), at pooled draws."""
        return self.sd * draws[NAME][:, self.block]

    def build(self) -> Any:
        """Add η to the current PyMC model, and return s_i η_b."""
        import pymc as pm

        pm.modelcontext(None).add_coord("block", range(len(self.centre)))
        dims = ("block", "indicator")
        raw = auxiliary(pm.Normal("shared_error_raw", shape=self.centre.shape))
        root = pm.Data("shared_error_root", np.linalg.cholesky(self.correlation))
        eta = pm.Deterministic(
            NAME, pm.Data("shared_error_mean", self.centre) + raw @ root.T, dims=dims
        )
        return pm.Data("shared_error_sd", self.sd) * eta[pm.Data("block_index", self.block)]


@dataclass(frozen=True, eq=False)
class SharingAreas:
    """A sampling model together with its shared errors, as a model's `build` uses it."""

    own: Likelihood
    link: Link
    errors: SharedErrors

    def observe(self, theta: Any) -> None:
        """Add the shared errors and the data `y` to the current PyMC model, given θ."""
        seen = self.link.build_latent(theta) + self.errors.build()
        self.own.observe(self.link.build(seen))

"""What a draw says of an area's ζ, if that area's own data and effect are left out.

For independent effects that is their prior. Dependent ones are conditioned on the effects of all
other areas and periods, which is what makes importance sampling leave one area out correctly
(Bürkner, Gabry and Vehtari 2021).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from hbsae.arrays import Floats, Mask, steady_cholesky
from hbsae.components.conditional import Conditional
from hbsae.components.hierarchy import Hierarchy
from hbsae.draws import Draws, in_blocks

_LEAST_BLOCK = 48  # draws; fewer would read the graph's eigenvectors too often


@dataclass(frozen=True, eq=False)
class LeftOut:
    """ζ (draw, area, indicator) is normal, or with heavy tails a mixture of two normals."""

    hierarchy: Hierarchy
    mean: Floats
    roots: list[Floats]
    log_shares: Floats  # (component, draw, 1), or by area too

    def only(self, areas: Mask) -> "LeftOut":
        roots = [root[:, areas] for root in self.roots]
        return LeftOut(self.hierarchy.only(areas), self.mean[:, areas], roots, self.log_shares)

    @property
    def conditionals(self) -> list[Conditional]:
        return [Conditional.of(self.hierarchy, self.mean, root) for root in self.roots]

    def _log_joint(self, conditionals: list[Conditional], most_nodes: int | None = None) -> Floats:
        return self.log_shares + [each.log_marginal(most_nodes) for each in conditionals]

    def log_marginal(self, most_nodes: int | None = None) -> Floats:
        """Return the log density (draw, area) of each area's direct estimates."""
        return np.logaddexp.reduce(self._log_joint(self.conditionals, most_nodes))

    def given_data(self) -> list[tuple[Floats, Conditional]]:
        """Return each component with its probability (draw, area, 1), given the area's data too."""
        found = self.conditionals
        shares = (
            softmax(self._log_joint(found), axis=0)[..., None] if len(found) > 1 else np.ones(1)
        )
        return list(zip(shares, found, strict=True))


def left_out(hierarchy: Hierarchy, draws: Draws) -> Iterator[tuple[slice, LeftOut]]:
    """Yield the distributions for blocks of pooled draws, each with its place among them."""
    start = 0
    for prior in _in_blocks(hierarchy, draws):
        yield slice(start, start + len(prior.mean)), prior
        start += len(prior.mean)


def _in_blocks(hierarchy: Hierarchy, draws: Draws) -> Iterator[LeftOut]:
    effects = hierarchy.area_effects
    if effects.by_area:
        for given, mean, root in hierarchy.given(draws):
            yield LeftOut(given, mean, [root], np.zeros((1, len(mean), 1)))
        return
    cells = len(effects.places) * len(effects.periods) * hierarchy.count**2
    for block in in_blocks(draws, min(cells, 500_000 // _LEAST_BLOCK)):
        yield _given_the_others(hierarchy, block)


def averaged(parts: list[LeftOut], weights: Floats) -> LeftOut:
    """Return all draws as one, with their mean and variance under `weights` (draw, area)."""
    means = np.concatenate([part.mean for part in parts])
    centre = np.einsum("da,dak->ak", weights, means)
    between = np.einsum("da,daj,dak->ajk", weights, means - centre, means - centre)
    roots = []
    for component in zip(*(part.roots for part in parts), strict=True):
        within = np.einsum("da,dajk->ajk", weights, _square(np.concatenate(component)))
        roots.append(steady_cholesky(within + between)[None])
    shares = np.exp(np.concatenate([part.log_shares for part in parts], axis=1))
    log_shares = np.log((shares * weights).sum(axis=1, keepdims=True))
    return LeftOut(parts[0].hierarchy, centre[None], roots, log_shares)


def _given_the_others(hierarchy: Hierarchy, draws: Draws) -> LeftOut:
    effects, mean, values = hierarchy.area_effects, hierarchy.synthetic(draws), None
    z = effects.multiplier[:, None]
    if effects.dependent:
        values = (hierarchy.link.latent(hierarchy.modelled(draws)) - mean) / z
    prior = effects.left_out(draws, values)
    added = 0 if prior.known_excess else hierarchy.regression.added_covariance(draws["beta"])
    roots = [steady_cholesky(z[..., None] ** 2 * each + added) for each in prior.covariances]
    given = replace(hierarchy, sampling=hierarchy.sampling.given(draws))
    mean += z * prior.mean + hierarchy.shared_error(draws)
    return LeftOut(given, mean, roots, np.log(prior.shares))


def _square(root: Floats) -> Floats:
    return root @ root.swapaxes(-1, -2)

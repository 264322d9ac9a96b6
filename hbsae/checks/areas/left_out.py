"""What a draw says of an area's ζ, if that area's own data and effect are left out.

For independent effects that is their prior. Dependent ones are conditioned on the effects of all
other areas and periods, which is what makes importance sampling leave one area out correctly
(Bürkner, Gabry and Vehtari 2021).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from hbsae.arrays import Floats, Mask, steady_cholesky
from hbsae.components.conditional import Conditional
from hbsae.components.hierarchy import Hierarchy
from hbsae.draws import Draws, in_blocks
from hbsae.seeds import stream

_LEAST_BLOCK = 48  # draws; fewer would read the graph's eigenvectors too often


@dataclass(frozen=True, eq=False)
class LeftOut:
    """ζ (draw, area, indicator) is normal, or with heavy tails a mixture of two normals."""

    hierarchy: Hierarchy
    means: list[Floats]
    roots: list[Floats]
    log_shares: Floats  # (component, draw, area)

    def only(self, areas: Mask) -> "LeftOut":
        means, roots = ([each[:, areas] for each in own] for own in (self.means, self.roots))
        return LeftOut(self.hierarchy.only(areas), means, roots, self.log_shares[..., areas])

    @property
    def components(self) -> list[tuple[Floats, Floats]]:
        """Each normal's mean and root."""
        return list(zip(self.means, self.roots, strict=True))

    @property
    def conditionals(self) -> list[Conditional]:
        return [Conditional.of(self.hierarchy, mean, root) for mean, root in self.components]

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
        yield slice(start, start + len(prior.means[0])), prior
        start += len(prior.means[0])


def _in_blocks(hierarchy: Hierarchy, draws: Draws) -> Iterator[LeftOut]:
    effects = hierarchy.area_effects
    if effects.by_area:
        for given, mean, root in hierarchy.given(draws):
            yield LeftOut(given, [mean], [root], np.zeros((1, *mean.shape[:2])))
        return
    cells = len(effects.places) * len(effects.periods) * hierarchy.count**2
    rng = stream(0, "outliers")
    for block in in_blocks(draws, min(cells, 500_000 // _LEAST_BLOCK)):
        yield _given_the_others(hierarchy, block, rng)


def averaged(parts: list[LeftOut], weights: Floats) -> LeftOut:
    """Return all draws as one, with their mean and variance under `weights` (draw, area)."""
    centres, roots = [], []
    for component in zip(*(part.components for part in parts), strict=True):
        means, own_roots = map(np.concatenate, zip(*component, strict=True))
        centre = np.einsum("da,dak->ak", weights, means)
        between = np.einsum("da,daj,dak->ajk", weights, means - centre, means - centre)
        within = np.einsum("da,dajk->ajk", weights, _square(own_roots))
        centres.append(centre[None])
        roots.append(steady_cholesky(within + between)[None])
    log_shares = np.concatenate([part.log_shares for part in parts], axis=1)
    log_shares = logsumexp(log_shares, axis=1, b=weights, keepdims=True)
    return LeftOut(parts[0].hierarchy, centres, roots, log_shares)


def _given_the_others(hierarchy: Hierarchy, draws: Draws, rng: np.random.Generator) -> LeftOut:
    effects, mean, values = hierarchy.area_effects, hierarchy.synthetic(draws), None
    z = effects.multiplier[:, None]
    if effects.dependent:
        values = (hierarchy.link.latent(hierarchy.modelled(draws)) - mean) / z
    prior = effects.left_out(draws, values, rng)
    added = 0 if prior.known_excess else hierarchy.regression.added_covariance(draws["beta"])
    roots = [steady_cholesky(z[..., None] ** 2 * each + added) for each in prior.covariances]
    given = replace(hierarchy, sampling=hierarchy.sampling.given(draws))
    shared = hierarchy.shared_error(draws)
    means: list[Floats] = [mean + (z * each + shared) for each in prior.means]
    log_shares = np.broadcast_to(prior.log_shares, (len(means), *mean.shape[:2]))
    return LeftOut(given, means, roots, log_shares)


def _square(root: Floats) -> Floats:
    return root @ root.swapaxes(-1, -2)

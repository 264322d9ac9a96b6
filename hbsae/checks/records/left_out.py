"""The density of each area's records, with that area's and its clusters' effects integrated out.

Given the area's scale, Laplace's method with the Fisher information integrates the rest, and is
exact for normal errors. Gauss-Hermite quadrature in each cluster corrects it for other likelihoods,
at the most likely scale, and also integrates the scale. Effects that depend on each other are
conditioned on those of all the other areas. Arrays are (draw, record), (draw, cluster) or
(draw, area).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hbsae.arrays import Floats, Ints
from hbsae.checks.areas.shrinkage import log_tails, normal_scores, truncated_weights
from hbsae.components.effects.area_effects import NORMAL_PART
from hbsae.components.effects.effect import Effect
from hbsae.components.effects.rows import AREA, CLUSTER
from hbsae.components.equations import Equation
from hbsae.components.likelihoods.errors import Errors, NormalErrors
from hbsae.components.likelihoods.pointwise import Pointwise
from hbsae.draws import Draws, in_blocks
from hbsae.linalg.quadrature import normal_nodes
from hbsae.seeds import stream

_SCORING_STEPS, _CLUSTER_NODES, _SCALE_NODES = 3, 5, 7
# With its effects unknown, an area's scale is less sure than its records suggest, and is skewed.
_SCALE_INFORMATION = 0.6
IN_CACHE = 8  # blocks of draws are so many times smaller than usual, for the processor's cache
_SCALE_DRAWS = 30  # from which the scale's quadrature is centred


class _Runs:
    """Sums over the runs of equal, sorted codes along the last axis."""

    def __init__(self, codes: Ints) -> None:
        is_first = np.diff(codes, prepend=-1) != 0
        self.starts, self.run = np.flatnonzero(is_first), is_first.cumsum() - 1

    def total(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts, axis=-1)


class _Prior(NamedTuple):
    """η = base + Σ loadings × the area's standard normals + the cluster's effect."""

    base: Floats
    loadings: Floats  # (column, draw, record); the first is of the area's own effect
    cluster_variance: Floats  # (draw, 1)


class _Mode(NamedTuple):
    """The normal approximation to the integrated effects, given an area's records."""

    # By record.
    eta: Floats
    effects: Floats  # their sum
    precision: Floats
    # By cluster. The first two are its records' totals.
    pull: Floats
    curvature: Floats
    inflation: Floats  # its effect's variance before the records, over `own`
    own: Floats  # the variance of its effect, given the area's
    loadings: Floats  # the totals of the prior's, weighted by the precisions
    # By area.
    standard: Floats  # (column, ...): the means of the standard normals
    covariance: Floats  # (column, column, ...): their covariance
    penalty: Floats  # half of the prior's squares at the mode, and of the log determinant


class _Component(NamedTuple):
    """One component of the prior of each area's own effect, and what its records say under it."""

    log_share: Floats
    prior_mean: Floats
    prior_sd: Floats
    log_density: Floats
    own_mean: Floats  # of the standard normal behind that effect
    own_variance: Floats


class AreaResiduals(NamedTuple):
    """Each area's normal score given all other areas, and the weight that its own records get."""

    score: Floats
    direct_weight: Floats


@dataclass(frozen=True, eq=False)
class Marginal:
    """Leaves out the areas of one equation, at pooled draws of its own variables."""

    whole: Equation
    areas: int

    @cached_property
    def collapsed(self) -> tuple[Equation, Floats]:
        return self.whole.collapsed()

    @property
    def cost(self) -> int:
        """About how many log densities one draw takes."""
        equation = self.collapsed[0]
        each = 1 if self._exact else _SCORING_STEPS + _CLUSTER_NODES
        if any(effect.by == AREA for effect in equation.spread):
            each += 2 * (_SCALE_NODES - 1)
        return len(equation.y) * each

    def __call__(self, draws: Draws) -> Floats:
        """Return each area's log density (draw, area), which is 0 where it has no records."""
        found = np.zeros((len(draws["beta"]), self.areas))
        blocks = self._components(draws)
        found[:, self._present] = np.concatenate(list(map(_log_marginal, blocks)))
        return found

    def residuals(self, draws: Draws) -> AreaResiduals:
        """Judge each area's records against what its covariates and the other areas predict.

        An area's own records have moved its neighbours' effects. Importance weights undo that.
        """
        blocks = list(self._components(draws))

        def stacked(value: Callable[[_Component], Floats]) -> Floats:
            return np.concatenate([[value(each) for each in block] for block in blocks], axis=1)

        log_weights = truncated_weights(-np.concatenate(list(map(_log_marginal, blocks))))
        log_weights = log_weights + stacked(lambda each: each.log_share)
        explained = np.maximum(1 - stacked(lambda each: each.own_variance), 1e-300)
        z = stacked(lambda each: each.own_mean) / np.sqrt(explained)
        score = normal_scores(*log_tails(np.vstack(list(z)), np.vstack(list(log_weights))))

        def mean(values: Floats) -> Floats:
            return (np.exp(log_weights) * values).sum(axis=(0, 1))

        # The other effects are uncertain too, so the area's own records count for more.
        centre, variance = stacked(lambda each: each.prior_mean), stacked(lambda e: e.prior_sd) ** 2
        noise = mean(variance * (1 - explained) / explained)
        signal = mean(variance + (centre - mean(centre)) ** 2)
        found = AreaResiduals(np.full(self.areas, np.nan), np.zeros(self.areas))
        found.score[self._present] = score
        found.direct_weight[self._present] = signal / (signal + noise)
        return found

    @property
    def _exact(self) -> bool:
        return self.whole.family is NormalErrors

    @cached_property
    def _by_area(self) -> _Runs:
        return _Runs(self.collapsed[0].area)

    @cached_property
    def _present(self) -> Ints:
        """The areas that have records in this equation."""
        return self.collapsed[0].area[self._by_area.starts]

    @cached_property
    def _by_cluster(self) -> _Runs:
        """Without cluster effects, the clusters are the areas."""
        equation = self.collapsed[0]
        clustered = any(effect.by == CLUSTER for effect in equation.effects)
        return _Runs(equation.rows.level[CLUSTER if clustered else AREA])

    @cached_property
    def _clusters_by_area(self) -> _Runs:
        return _Runs(self._by_area.run[self._by_cluster.starts])

    def _integrated(
        self, effects: tuple[Effect, ...], by: str, draws: Draws
    ) -> dict[Effect, Floats]:
        """Return the loadings of the effects that are independent between the levels of `by`."""
        rows = self.collapsed[0].rows
        found = {each: each.loadings(rows, draws) for each in effects if each.by == by}
        return {each: own for each, own in found.items() if own is not None}

    def _components(self, draws: Draws) -> Iterator[list[_Component]]:
        """Yield the components for one block of draws after another."""
        equation, own = self.collapsed[0], self.whole.area_effects
        scale, rng = self._scale_likelihood(draws), stream(0, "outliers")
        cells = max(IN_CACHE * len(equation.y), len(own.places) * len(own.periods))
        for block in in_blocks(draws, cells):
            if own.dependent:
                block[NORMAL_PART] = own.normal_part(own.on_grid(block), block, rng)
            left_out, shape = own.left_out(block, block["effect"], rng), block["effect"].shape
            drawn, others = equation.predictor(block)[..., 0], self._other_effects(block)
            log_shares = np.broadcast_to(left_out.log_shares, (len(left_out.means), *shape[:2]))
            components = []
            for centre, covariance, log_share in zip(
                left_out.means, left_out.covariances, log_shares[..., self._present], strict=True
            ):
                mean = np.broadcast_to(centre, shape)[:, self._present, 0]
                base = others.base + mean.take(self._by_area.run, axis=1)
                sd = np.broadcast_to(np.sqrt(covariance[..., 0]), shape)[:, self._present, 0]
                loadings = np.concatenate([sd.take(self._by_area.run, 1)[None], others.loadings])
                prior = _Prior(base, loadings, others.cluster_variance)
                log_density, mode = self._over_scale(block, prior, drawn, scale)
                given = mode.standard[0], mode.covariance[0, 0]
                components.append(_Component(log_share, mean, sd, log_density, *given))
            yield components

    def _other_effects(self, draws: Draws) -> _Prior:
        """Return the prior of η, but for the area's own effect."""
        equation, count = self.collapsed[0], len(draws["beta"])
        of_areas = self._integrated(equation.effects, AREA, draws)
        of_clusters = self._integrated(equation.effects, CLUSTER, draws)
        kept = tuple(each for each in equation.effects if each not in (*of_areas, *of_clusters))
        base = (equation.regression(draws) + equation.total(kept, draws))[..., 0]
        variance = sum((each[0, :, :1] ** 2 for each in of_clusters.values()), np.zeros((count, 1)))
        loadings = np.concatenate([np.empty((0, *base.shape)), *of_areas.values()])
        return _Prior(base, loadings, variance)

    def _scale_likelihood(self, draws: Draws) -> tuple[Effect, Floats, Floats] | None:
        """Approximate what each area's records say of log σe + h_d, if it has a scale h_d.

        Returns the effect that h is, and that normal's mean and precision.
        """
        (equation, counts), step = self.collapsed, max(1, len(draws["beta"]) // _SCALE_DRAWS)
        few = {name: each[::step] for name, each in draws.items()}
        effect = next(iter(self._integrated(equation.spread, AREA, few)), None)
        if effect is None:
            return None
        likelihood, theta = equation.given(few)
        assert isinstance(likelihood, Errors)
        level = np.log(few["unit_sd"]) + few[effect.variable][:, self._present]
        score = self._by_area.total(counts * likelihood.scale_score(theta)[..., 0])
        precision = np.mean(likelihood.information[1]) * self._by_area.total(counts)
        return effect, level.mean(axis=0) + score.mean(axis=0) / precision, precision

    def _over_scale(
        self,
        draws: Draws,
        prior: _Prior,
        start: Floats,
        scale: tuple[Effect, Floats, Floats] | None,
    ) -> tuple[Floats, _Mode]:
        """Return each area's log density, and the mode at its most likely scale."""
        equation = self.collapsed[0]
        likelihood = equation.likelihood.given(draws)
        if scale is None:
            laplace, correction, mode = self._laplace(
                equation.scaled(likelihood, draws), prior, start
            )
            return laplace + correction, mode
        effect, estimate, precision = scale
        assert isinstance(likelihood, Errors)
        factor = np.exp(equation.total(tuple(e for e in equation.spread if e is not effect), draws))
        tau, precision = draws[f"{effect.prior.name}_sd"], _SCALE_INFORMATION * precision
        variance = 1 / (precision + 1 / tau**2)
        centre = variance * precision * (estimate - np.log(draws["unit_sd"]))
        points, weights = normal_nodes(_SCALE_NODES)
        h = centre + np.sqrt(variance) * points[:, None, None]
        terms = (points[:, None, None] ** 2 - (h / tau) ** 2 + np.log(variance / tau**2)) / 2

        def at(node: int) -> Pointwise:
            own = np.exp(h[node]).take(self._by_area.run, axis=1)[..., None]
            return likelihood.scaled(own * factor)

        middle = _SCALE_NODES // 2
        laplace, correction, most_likely = self._laplace(at(middle), prior, start)
        terms[middle] += laplace
        # The mode moves little from node to node, and the correction hardly at all.
        for outwards in (range(middle - 1, -1, -1), range(middle + 1, _SCALE_NODES)):
            mode = most_likely
            for node in outwards:
                scaled = at(node)
                mode = self._scoring_step(scaled, prior, mode.eta)
                terms[node] += self._by_area.total(self._log_densities(scaled, mode.eta))
                terms[node] -= mode.penalty
        return _log_mean(terms, weights) + correction, most_likely

    def _log_densities(self, likelihood: Pointwise, eta: Floats) -> Floats:
        equation, counts = self.collapsed
        return counts * likelihood.log_densities(equation.link.values(eta[..., None]))[..., 0]

    def _laplace(
        self, likelihood: Pointwise, prior: _Prior, eta: Floats
    ) -> tuple[Floats, Floats | float, _Mode]:
        """Return Laplace's log density given the errors' scale, what it misses, and the mode.

        A mixture can give several modes, so the search starts at the draw's own `eta`.
        """
        for _ in range(1 if self._exact else _SCORING_STEPS):
            mode = self._scoring_step(likelihood, prior, eta)
            eta = mode.eta
        at_mode = self._by_cluster.total(self._log_densities(likelihood, eta))
        total = self._clusters_by_area.total
        missed = 0.0 if self._exact else total(self._beyond_laplace(likelihood, mode, at_mode))
        return total(at_mode) - mode.penalty, missed, mode

    def _beyond_laplace(self, likelihood: Pointwise, mode: _Mode, at_mode: Floats) -> Floats:
        """Return what Laplace's method misses in each cluster, around the `mode`."""
        clusters, (points, weights) = self._by_cluster, normal_nodes(_CLUSTER_NODES)
        slope = mode.pull - clusters.total(mode.precision * mode.effects)
        sd = np.sqrt(self._cluster_variance(mode))
        terms = np.zeros((_CLUSTER_NODES, *at_mode.shape))
        for node in np.delete(np.arange(_CLUSTER_NODES), _CLUSTER_NODES // 2):
            shift = sd * points[node]
            moved = mode.eta + shift.take(clusters.run, axis=1)
            true = clusters.total(self._log_densities(likelihood, moved))
            terms[node] = true - at_mode - shift * (slope - mode.curvature * shift / 2)
        return _log_mean(terms, weights)

    def _cluster_variance(self, mode: _Mode) -> Floats:
        """Return the variance of each cluster's mean effect, given the area's records."""
        carried = mode.loadings / np.maximum(mode.curvature, 1e-300) / mode.inflation
        covariance = mode.covariance.take(self._clusters_by_area.run, axis=3)
        return mode.own + (carried * covariance * carried[:, None]).sum(axis=(0, 1))

    def _scoring_step(self, likelihood: Pointwise, prior: _Prior, eta: Floats) -> _Mode:
        """Take the log likelihood as Σ pull b − precision b² / 2 in the summed effects b, around
        `eta`, and solve for the mode.

        The clusters are eliminated in closed form, which leaves a small system for each area.
        """
        equation, counts = self.collapsed
        score, information = likelihood.derivatives(equation.link.values(eta[..., None]))
        jacobian = equation.link.jacobian(eta[..., None])[..., 0, 0]
        precision = np.broadcast_to(counts * jacobian**2 * information[..., 0], eta.shape)
        pull = counts * jacobian * score[..., 0] + precision * (eta - prior.base)

        areas, clusters, nesting = self._by_area, self._by_cluster, self._clusters_by_area
        z, total, total_pull = prior.loadings, clusters.total(precision), clusters.total(pull)
        inflation = 1 + prior.cluster_variance * total
        own, weighted = prior.cluster_variance / inflation, precision * z
        loadings = clusters.total(weighted)
        products = areas.total(weighted[:, None] * z)
        products -= nesting.total(own * loadings[:, None] * loadings)
        covariance, log_determinant = _inverted(products + np.eye(len(z))[..., None, None])
        pulls = areas.total(pull * z) - nesting.total(own * loadings * total_pull)
        standard = (covariance * pulls).sum(axis=1)
        left = total_pull - (loadings * standard.take(nesting.run, axis=2)).sum(axis=0)
        of_clusters = own * left**2 / inflation + np.log(inflation)
        squares = (standard**2).sum(axis=0) + log_determinant
        effects = (own * left).take(clusters.run, axis=1)
        for loading, value in zip(z, standard, strict=True):
            effects += loading * value.take(areas.run, axis=1)
        return _Mode(
            eta=prior.base + effects,
            effects=effects,
            precision=precision,
            pull=total_pull,
            curvature=total,
            inflation=inflation,
            own=own,
            loadings=loadings,
            standard=standard,
            covariance=covariance,
            penalty=(squares + nesting.total(of_clusters)) / 2,
        )


def _inverted(matrices: Floats) -> tuple[Floats, Floats]:
    """Return the inverses and log determinants of positive definite `matrices` (k, k, ...).

    They are many and tiny, so eliminating in all at once is quicker than a call of LAPACK for each.
    """
    inverse, log_determinant = matrices.copy(), np.zeros(matrices.shape[2:])
    for k in range(len(inverse)):
        pivot, column = inverse[k, k].copy(), inverse[:, k].copy()
        log_determinant += np.log(pivot)
        inverse[:, k], inverse[k, k], column[k] = 0, 1, 0
        inverse[k] /= pivot
        inverse -= column[:, None] * inverse[k]
    return inverse, log_determinant


def _log_mean(terms: Floats, weights: Floats) -> Floats:
    """Return the log of the weighted mean of exp(`terms`), along the first axis."""
    top = terms.max(axis=0)
    return top + np.log(np.tensordot(weights, np.exp(terms - top), 1))


def _log_marginal(components: list[_Component]) -> Floats:
    return np.logaddexp.reduce([each.log_share + each.log_density for each in components])

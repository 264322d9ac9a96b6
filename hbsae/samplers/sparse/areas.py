"""An area-level model as a sparse model. Its predictors are the indicators' latent values ζ."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from hbsae.arrays import Floats, Mask
from hbsae.components.effects.area_effects import NORMAL_PART
from hbsae.components.effects.effect import Effect
from hbsae.components.effects.rows import indexed
from hbsae.components.hierarchy import Hierarchy
from hbsae.components.likelihoods import shared_errors
from hbsae.components.likelihoods.beta import BetaSampling
from hbsae.components.likelihoods.binomial import BinomialSampling
from hbsae.components.likelihoods.likelihood import Likelihood
from hbsae.components.likelihoods.multinomial import MultinomialSampling
from hbsae.components.likelihoods.normal import NormalSampling
from hbsae.components.likelihoods.poisson import PoissonSampling
from hbsae.components.links import Identity, Link, Logit, LogRatio
from hbsae.components.priors import ScaledPriors
from hbsae.draws import Draws
from hbsae.samplers.burn_in import working_likelihood
from hbsae.samplers.sparse.blocks import (
    ON_GRID,
    Block,
    coefficient_map,
    regression_block,
    spread_over,
)
from hbsae.samplers.sparse.hyperparameters import Hyperparameters
from hbsae.samplers.sparse.kernels import arguments
from hbsae.samplers.sparse.kernels.arguments import LikelihoodArrays
from hbsae.samplers.sparse.model import Products, SparseModel

_COVARIATE_ERROR = "covariate_error"
_MOST_PERIODS = 40  # of a place whose effects are summed; the work grows with their cube
_DRAWS_AN_INDICATOR = 10  # the fewest from which a working likelihood is fitted


class AreaModel(SparseModel):
    def __init__(self, hierarchy: Hierarchy, priors: ScaledPriors, keeps_normal_part: bool) -> None:
        own = hierarchy.area_effects
        # The areas with data come first, in an order that the table's does not affect.
        order: Mask = np.lexsort((own.period, own.place, ~hierarchy.sampled))  # type: ignore[assignment]
        self._back, self._priors = np.argsort(order), priors
        self._keeps_normal_part = keeps_normal_part
        self._hierarchy = hierarchy = hierarchy.only(order)
        self._observed = hierarchy.only(hierarchy.sampled)
        self.observed, self.means = int(hierarchy.sampled.sum()), hierarchy.count
        self.space = Hyperparameters(hierarchy.effects)
        self.likelihood = likelihood_arrays(self._observed.sampling, hierarchy.link)
        self.offset = hierarchy.regression.mean(priors.beta_mean).T.copy()
        self.blocks = [regression_block(hierarchy.rows, priors, hierarchy.count)]
        own = hierarchy.area_effects
        # Correlations between indicators vary too widely for their frequencies to follow.
        summable = own.field is not None and hierarchy.count == 1 and not own.has_outliers
        if summable and 1 < len(own.periods) <= _MOST_PERIODS:
            self.blocks.append(Block.of_places(own, self.space.values))
        else:
            self.blocks += map(self._block, own.effects)
        self.blocks += map(self._block, hierarchy.shared)
        if hierarchy.errors is not None:
            self._add_shared_errors(hierarchy.errors)
        if count := hierarchy.regression.noise[..., 0].size:
            nothing = scipy.sparse.csr_array((self.offset.size, count))
            precision = scipy.sparse.eye_array(count)
            self.blocks.append(
                replace(
                    Block.known(_COVARIATE_ERROR, nothing, precision, np.asarray, False),
                    shared=False,
                )
            )

    def _block(self, effect: Effect) -> Block:
        hierarchy, design = self._hierarchy, effect.design(self._hierarchy.rows)
        own = effect in hierarchy.area_effects.effects
        if own:
            design = scipy.sparse.diags_array(hierarchy.area_effects.multiplier * 1.0) @ design
        return Block.of(effect, design, effect.placement, self.space.values, own)

    def _add_shared_errors(self, errors: shared_errors.SharedErrors) -> None:
        (blocks, count), centre = errors.centre.shape, errors.centre
        design = spread_over(indexed(errors.block, blocks), np.eye(count))
        design = scipy.sparse.diags_array(errors.sd.T.ravel()) @ design
        within = np.linalg.inv(errors.correlation)
        precision = scipy.sparse.kron(scipy.sparse.eye_array(blocks), within, "csr")

        def variable(b: Floats) -> Floats:
            return centre + b.reshape(len(b), blocks, count)

        self.offset += (errors.sd * centre[errors.block]).T
        self.blocks.append(Block.known(shared_errors.NAME, design, precision, variable, False))

    @cached_property
    def products(self) -> Products:  # type: ignore[override]
        noise, priors = self._hierarchy.regression.noise, self._priors
        if not noise.size:
            return super().products
        maps = coefficient_map(self._hierarchy.rows, priors)[0]
        indicator, area, covariate = np.indices((self.means, *noise.shape[:2])).reshape(3, -1)
        slopes = scipy.sparse.csr_array(
            np.einsum("act,tkb->kacb", noise, maps).reshape(len(area), -1)
        )
        slopes.resize(len(area), self.starts[-1])
        return Products(
            slopes=slopes,
            offset=np.einsum("act,tk->kac", noise, priors.beta_mean).ravel(),
            error=self.starts[-2] + area * noise.shape[1] + covariate,
            target=indicator * len(noise) + area,
        )

    def working(self, b: Floats, scores: Floats, own: Floats | None) -> tuple[Floats, Floats]:
        observed, latent = self._observed, self.predictors(b)[:, : self.observed]
        if observed.gaussian or len(b) < _DRAWS_AN_INDICATOR * self.means:
            shape = (*scores.shape, self.means)
            return scores, np.broadcast_to(observed.curvature(latent.mean(axis=0))[1], shape)
        return scores, working_likelihood(observed.score, np.ascontiguousarray(latent))[1]

    def variables(self, b: Floats, hyper: Draws, own: Floats) -> Draws:
        """Return ζ, which holds any shared errors, in the place of the areas' own effects."""
        draws, areas = self.by_block(b) | hyper, self._hierarchy.area_effects
        kept = {"zeta": self.predictors(b)[:, self._back]}
        if self._keeps_normal_part:
            grid = draws[ON_GRID] if ON_GRID in draws else areas.on_grid(draws)
            kept[NORMAL_PART] = grid.astype(np.float32)
            if areas.has_outliers:
                kept["v"] = areas.lasting.standardised(draws)
        left_out = [_COVARIATE_ERROR, ON_GRID, *(effect.variable for effect in areas.effects)]
        return kept | {name: each for name, each in draws.items() if name not in left_out}


def likelihood_arrays(sampling: Likelihood, link: Link) -> LikelihoodArrays:
    """Return the likelihood of rows that all have data, as the kernels read it."""
    count, none = sampling.used.shape[1], np.zeros((0, 0))
    whole, kind = link.whole, arguments.NESTED if link.ordered else arguments.SHARES
    if isinstance(link, Identity | Logit):
        kind = arguments.LOGIT if isinstance(link, Logit) else arguments.IDENTITY
    if kind == arguments.IDENTITY:
        whole = np.ones(count)

    def arrays(
        family: int,
        values: Floats,
        sizes: Floats = none,
        saturated: Floats = none,
        matrices: Floats = none[None],
    ) -> LikelihoodArrays:
        given = values, sizes, saturated, matrices
        values, sizes, saturated, matrices = (np.array(each, float, order="C") for each in given)
        return LikelihoodArrays(family, kind, values, sizes, saturated, matrices)

    if isinstance(sampling, PoissonSampling):
        return arrays(arguments.POISSON, sampling.counts, sampling.exposure)
    rates = sampling.values / whole
    if isinstance(sampling, NormalSampling):
        return arrays(arguments.NORMAL, rates, matrices=sampling.precision * np.outer(whole, whole))
    if isinstance(sampling, BinomialSampling) and count > 1:
        inverse = sampling.whitener.swapaxes(1, 2) @ sampling.whitener
        return arrays(arguments.COPULA, rates, sampling.sizes, sampling.saturated, inverse)
    if isinstance(sampling, BinomialSampling):
        return arrays(arguments.BINOMIAL, rates * sampling.sizes, sampling.sizes)
    assert isinstance(sampling, BetaSampling | MultinomialSampling)
    sizes = sampling.n_effective[:, None]
    if isinstance(sampling, BetaSampling):
        return arrays(arguments.BETA, rates, sizes)
    if count == 1:
        return arrays(arguments.BINOMIAL, rates * sizes, sizes)
    assert isinstance(link, LogRatio)
    differences, rest = sampling.classes
    of_shares = np.pad((differences * whole) @ link.accumulation, [(0, 0), (0, 0), (0, 1)])
    merged = np.rint(of_shares + rest[..., None])
    return arrays(arguments.MULTINOMIAL, rates, sampling.counts, matrices=merged)

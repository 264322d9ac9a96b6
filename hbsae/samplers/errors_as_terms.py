"""Shared sampling errors as regression terms with a known prior, for the fast samplers.

Block b's error in indicator k is the coefficient of a column that holds s_ik in the block's areas.
Those samplers then draw the errors together with the coefficients, whatever the two have in common.
"""

from dataclasses import replace

import numpy as np

from hbsae.components.hierarchy import Hierarchy
from hbsae.components.likelihoods import shared_errors
from hbsae.components.priors import ScaledPriors
from hbsae.components.regression import Regression
from hbsae.draws import Draws
from hbsae.samplers.settings import Settings
from hbsae.samplers.target import MarkovChains, Sampler

MOST_TERMS = 600  # the work grows with their square at least, and that of NUTS only linearly


def with_error_terms(hierarchy: Hierarchy, priors: ScaledPriors) -> tuple[Hierarchy, ScaledPriors]:
    """Return the same model with no `errors`. Their terms come first, block by block."""
    errors, regression = hierarchy.errors, hierarchy.regression
    assert errors is not None
    (blocks, count), areas = errors.centre.shape, len(errors.block)
    added = blocks * count
    columns = np.zeros((areas, blocks, count))
    columns[np.arange(areas), errors.block] = errors.sd
    included = np.tile(np.eye(count, dtype=bool), (blocks, 1))
    terms = (*[shared_errors.NAME] * added, *regression.terms)
    longer = Regression(
        terms,
        np.vstack([included, regression.included]),
        np.hstack([columns.reshape(areas, added), regression.design]),
        np.pad(regression.noise, [(0, 0), (0, 0), (added, 0)]),
    )
    mean = np.vstack([included * errors.centre.reshape(added, 1), priors.beta_mean])
    root = np.pad(priors.beta_root, [(added, 0), (0, 0), (added, 0)])
    own_root = np.kron(np.eye(blocks), np.linalg.cholesky(errors.correlation))
    root[:added, :, :added] = included[:, :, None] * own_root[:, None, :]
    return (
        replace(hierarchy, regression=longer, errors=None),
        replace(priors, terms=terms, beta_mean=mean, beta_root=root),
    )


class ErrorsApart(MarkovChains):
    """The chains of a `sampler` of that model, with the `added` terms out of its coefficients."""

    def __init__(self, sampler: Sampler, added: int, settings: Settings) -> None:
        chains = sampler(settings)
        assert isinstance(chains, MarkovChains)
        self._chains, self._added = chains, added

    def windows(self, burn_in: int) -> list[int]:
        return self._chains.windows(burn_in)

    def burn(self, chain: int, iterations: int) -> None:
        self._chains.burn(chain, iterations)

    def tune(self, last: bool) -> None:
        self._chains.tune(last)

    def draw(self, chain: int, count: int, thin: int) -> Draws:
        draws = self._chains.draw(chain, count, thin)
        errors, beta = np.split(draws["beta"], [self._added], axis=1)
        errors = errors.sum(axis=-1).reshape(count, -1, beta.shape[-1])
        return draws | {"beta": beta, shared_errors.NAME: errors}

"""From a sampler's draws to those of the area values θ, a few areas at a time."""

from collections.abc import Iterator

import numpy as np

from hbsae.arrays import Floats, Mask, blocks, double, matvec
from hbsae.components.conditional import normal_posterior
from hbsae.components.hierarchy import Hierarchy
from hbsae.draws import Draws, pooled
from hbsae.samplers.rounding import AreaDraws, precise_enough


def area_values(hierarchy: Hierarchy, draws: Draws, rng: np.random.Generator) -> Draws:
    """Return the `draws` with θ for all areas in place of ζ, which may be overwritten.

    A sampler gives ζ plus any shared errors: for all areas, for those with data, or for none if it
    integrated ζ out. The rest is drawn exactly. Under a transform ζ is kept too, since θ may not
    determine it.
    """
    others = {name: values for name, values in draws.items() if name != "zeta"}
    zeta, parameters = pooled(draws).get("zeta"), pooled(others)
    link, transform, errors = hierarchy.link, hierarchy.transform, hierarchy.errors
    shape = (len(parameters["beta"]), *hierarchy.sampling.used.shape)
    modelled = AreaDraws(shape, link.margin, spare=zeta)
    made = {"theta": modelled}
    if transform is not None:
        made = {"theta": AreaDraws(shape, hierarchy.bounds.margin), "zeta": modelled}
    for areas, latent in _latent(hierarchy, zeta, parameters, rng):
        if errors is not None:
            latent = latent - errors.only(_among(areas, shape[1])).mean(parameters)
        modelled.put(areas, values := link.values(latent))
        if transform is not None:
            made["theta"].put(areas, transform.back(values))
    by_chain = (*draws["beta"].shape[:2], *shape[1:])
    return {name: each.values.reshape(by_chain) for name, each in made.items()} | others


def _latent(
    hierarchy: Hierarchy, zeta: Floats | None, parameters: Draws, rng: np.random.Generator
) -> Iterator[tuple[slice, Floats]]:
    """Yield blocks of areas, with all their pooled draws of ζ plus any shared errors."""
    count, total = len(parameters["beta"]), len(hierarchy.sampled)
    given = hierarchy.sampled | (zeta is not None and zeta.shape[1] == total)
    earlier = np.append(0, given.cumsum())  # by area, how many columns of `zeta` come before its
    for areas in blocks(total, count * hierarchy.count):
        own = None if zeta is None else zeta[:, earlier[areas.start] : earlier[areas.stop]]
        # Single precision cannot hold a large amount with a tiny sd, so that is drawn afresh.
        if own is None or (hierarchy.gaussian and not precise_enough(own)):
            yield areas, _drawn(hierarchy, _among(areas, total), parameters, rng)
        elif given[areas].all():
            yield areas, double(own)
        else:
            latent = np.empty((count, len(given[areas]), hierarchy.count))
            latent[:, given[areas]] = own
            lacking = _among(areas, total) & ~given
            latent[:, ~given[areas]] = _drawn(hierarchy, lacking, parameters, rng)
            yield areas, latent


def _drawn(
    hierarchy: Hierarchy, areas: Mask, parameters: Draws, rng: np.random.Generator
) -> Floats:
    """Draw ζ exactly, for independent normal effects with either normal data or none."""
    assert hierarchy.area_effects.by_area
    own, drawn = hierarchy.only(areas), []
    for given, mean, root in own.given(parameters):
        standard = rng.standard_normal(mean.shape)
        if own.sampled.any():
            drawn.append(normal_posterior(given, mean, root, standard))
        else:
            drawn.append(mean + matvec(root, standard))
    return np.concatenate(drawn)


def _among(areas: slice, total: int) -> Mask:
    mask = np.zeros(total, bool)
    mask[areas] = True
    return mask

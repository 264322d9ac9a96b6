"""An area-level model as the plain arrays that compiled kernels can take."""

from typing import NamedTuple

from hbsae.arrays import Floats, Ints


class SparseDesign(NamedTuple):
    """Entry a adds value[a] × coefficient column[a] to the mean of indicator[a] in area[a].

    Entries are sorted by area, then by column.
    """

    area: Ints
    column: Ints
    indicator: Ints
    value: Floats
    noise: Floats  # (noisy covariate, entry): the change in value per standard error


class SigmaPrior(NamedTuple):
    """For sds s below `ceiling` and correlations R, the density is proportional to

    Π s^power × exp(−|decay × s|²/2) × |R|^(lkj − 1) × exp(−tr(diag(inverse_scale²) Σ⁻¹)/2).
    """

    unit: Floats  # a first guess at each sd
    power: float
    decay: Floats
    ceiling: Floats
    lkj: float
    inverse_scale: Floats


class ModelArrays(NamedTuple):
    """With ξ_i the shares of the K + 1 classes, classes[i] ξ_i is the vector of whitened residuals,
    or if there are `counts` that of their probabilities. A Normal-Normal model has no `classes`.

    Separate rates have their direct estimates in `rates`. Then classes[i] whitens the residuals, or
    if `counts` holds sample sizes the signed root deviances.
    """

    design: SparseDesign
    prior_mean: Floats  # of the coefficients
    prior_precision: Floats
    prior_pull: Floats  # their product
    sigma: SigmaPrior
    effect_weight: Floats  # 1/z²
    classes: Floats
    counts: Floats
    rates: Floats


class Tuning(NamedTuple):
    """Approximations that are learnt in the burn-in. They set the speed, never the posterior."""

    values: Floats  # the working likelihood: values ~ N(ζ, information⁻¹), as stacks
    information: Floats
    coefficients: Floats  # typical values, at which the covariates' errors are weighed
    phi_centre: Floats
    phi_factor: Floats  # the upper Cholesky factor of φ's precision
    phi_moves: int = 1  # in each sweep
    sweeps: int = 1  # in each iteration

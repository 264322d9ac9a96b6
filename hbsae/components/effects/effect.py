"""What every random effect is: coefficients, a map from rows to them, and a normal prior."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy

from hbsae.arrays import Floats, Ints, Mask
from hbsae.components.covariance_prior import CovariancePrior
from hbsae.components.effects.rows import Axis, Design, Rows, build_product, product
from hbsae.draws import Dims, Draws, auxiliary

RIDGE = 1e-9  # lets an intrinsic precision be factorised; the constraints remove its direction
EFFECTS: dict[str, type["Effect"]] = {}  # by the `kind` that names each in a saved file


class Hyperparameter(NamedTuple):
    """The prior of a parameter that an effect has beside its sds."""

    build: Callable[[str], Any]  # adds it to the current PyMC model under that name
    quantile: Callable[[Floats], Floats] | None = None  # for the samplers that need no PyMC
    dims: tuple[str, ...] = ()
    lkj_size: int = 0  # the rows of a correlation matrix, which has no `quantile`


class Term(NamedTuple):
    """One summand of a sparse matrix: a function of the hyperparameters times a fixed matrix."""

    weight: Any  # a number or an `Expression`, as the hyperparameters are
    matrix: Any


def summed(terms: list[Term]) -> Any:
    return sum(float(term.weight) * term.matrix for term in terms).tocsc()  # type: ignore[union-attr]


def weighted_product(terms: list[Term], values: Floats) -> Floats:
    """Multiply `values` (draw, coefficient, ...) by a sum of terms, whose weights vary by draw."""
    flat = values.reshape(*values.shape[:2], -1)
    each = (np.reshape(weight, (-1, 1, 1)) * product(matrix, flat) for weight, matrix in terms)
    return sum(each, np.zeros(())).reshape(len(values), -1, *values.shape[2:])


class Basis(NamedTuple):
    """Coordinates a in which an effect is sampled: w = `matrix` a, subject to `constraints` a = 0.

    Coordinates of different `frequency` are nearly independent, a priori and a posteriori.
    """

    matrix: Any
    constraints: Any
    frequency: Ints

    @classmethod
    def of(cls, matrix: Any, constraints: Any = None) -> Self:
        """Return the basis with one frequency."""
        count, sparse = matrix.shape[1], scipy.sparse.csr_array
        constraints = sparse((0, count)) if constraints is None else constraints
        return cls(sparse(matrix), constraints, np.zeros(count, int))


class NewLevels(NamedTuple):
    """An effect's predictive distribution in levels that are too many to list, such as clusters."""

    sampled_mean: Floats | float
    sampled_variance: float
    variance: float  # of a level that the survey lacks


@dataclass(frozen=True, eq=False, kw_only=True)
class Effect(ABC):
    """The effect on some rows is Z b, where the coefficients of indicator k are

        b_k = σ_k × weights_k × w_k,    w_k ~ N(0, Q⁻¹),    subject to A w_k = 0.

    Z is the `design`, Q the `precision` and A the `constraints`. The coefficients form an array
    along the `axes`, which Z and Q see flattened. The `prior` gives the sds σ, and any correlation
    between the indicators' w. Where Q has `hyperparameters`, `correlate` must say the same in PyMC.

    A subclass is a dataclass whose fields are plain values and arrays, and so it saves itself.
    """

    kind: ClassVar[str]
    by_place: ClassVar[bool] = False  # whether it varies as finely as the places' lasting effects

    name: str
    axes: tuple[Axis, ...]
    prior: CovariancePrior
    included: Mask = field(default_factory=lambda: np.ones(1, bool))  # the indicators that have it
    words: str | None = None  # what a summary calls it, if not "<name> effects"

    def __init_subclass__(cls) -> None:
        cls.kind = vars(cls).get("kind", cls.__name__)
        EFFECTS[cls.kind] = cls

    @abstractmethod
    def design(self, rows: Rows) -> Design:
        """Return Z (row, coefficient), for areas, a survey's records or a census's cells."""

    def precision(self, hyper: Draws) -> Any:
        """Return the sparse Q, at one draw of the hyperparameters."""
        return scipy.sparse.eye_array(self.size, format="csc")

    def precision_terms(self, hyper: Draws) -> list[Term]:
        """Return Q as a sum. The sparse sampler needs this wherever Q has hyperparameters."""
        return [Term(1.0, self.precision(hyper))]

    def log_determinant(self, hyper: Draws) -> Any:
        """Return that of Q, within the constraints and up to a constant."""
        return 0.0

    @property
    def constraints(self) -> Any:
        """The sparse matrix A, with a row for each sum of coefficients that is zero."""
        return scipy.sparse.csr_array((0, self.size))

    def weights(self, hyper: Any) -> Any:
        """Return the multipliers of the sds, to broadcast over (*axes, indicator).

        `hyper` is one draw of the hyperparameters, or the PyMC model that holds them.
        """
        return np.ones(1)

    @property
    def hyperparameters(self) -> dict[str, Hyperparameter]:
        return {}

    @property
    def priors(self) -> tuple[CovariancePrior, ...]:
        """The priors of all its sds."""
        return (self.prior,)

    @property
    def factors(self) -> tuple["Effect", ...]:
        """The effects that this one is composed of."""
        return ()

    # What follows from that description.

    @property
    def variable(self) -> str:
        """The name of the coefficients."""
        return f"u_{self.name}"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def by(self) -> str | None:
        """The classification whose levels lie along its first axis, if there is one."""
        return self.axes[0].by

    @property
    def placement(self) -> Floats:
        """The matrix that takes values from its own indicators to all."""
        return np.eye(len(self.included))[self.included]

    def indicators(self, names: Sequence[str]) -> list[str]:
        """Return those of the model's indicators that have this effect."""
        return list(map(str, np.array(names)[self.included]))

    def coords(self, indicators: Sequence[str]) -> dict[str, Any]:
        """Return the labels of its variables' dimensions."""
        own, dim = self.indicators(indicators), self.prior.dim
        return {axis.dim: axis.labels for axis in self.axes} | {dim: own, f"other_{dim}": own}

    @property
    def coefficient_dims(self) -> tuple[str, ...]:
        return *(axis.dim for axis in self.axes), self.prior.dim

    @property
    def parameter_dims(self) -> Dims:
        """The dimensions of its sds, correlations and hyperparameters."""
        dims = {name: own for prior in self.priors for name, own in prior.dims.items()}
        return dims | {name: each.dims for name, each in self.hyperparameters.items()}

    @cached_property
    def root(self) -> Floats:
        """A dense root (coefficient, innovation) of the covariance of w, if Q is fixed."""
        free = np.eye(self.size)
        if self.constraints.shape[0]:
            free = scipy.linalg.null_space(self.constraints.toarray())
        factor = np.linalg.cholesky(free.T @ (self.precision({}) @ free))
        return np.linalg.solve(factor, free.T).T

    @property
    def rank(self) -> int:
        """The number of coefficients that the constraints leave free."""
        return self.size - self.constraints.shape[0]

    def sampling_basis(self, typical: Draws | None = None) -> Basis:
        """Return coordinates that keep Q sparse, and meet the constraints where that allows.

        Given `typical` hyperparameters, it may have several frequencies.
        """
        if self.rank == self.size:
            return Basis.of(scipy.sparse.eye_array(self.size))
        return Basis.of(self.root)

    def covariance(self, hyper: Draws) -> Any:
        """Return the dense covariance of w, at one draw of the hyperparameters."""
        return self.root @ self.root.T

    def root_at(self, draws: Draws) -> Floats:
        """Return that root for each of some pooled draws, or one for all."""
        return self.root[None]

    def scales(self, hyper: Draws) -> Floats:
        """Return σ × weights at one draw, to broadcast over (*axes, indicator)."""
        return hyper[f"{self.prior.name}_sd"] * self.weights(hyper)

    def values(self, design: Design, draws: Draws) -> Floats:
        """Return Z b (draw, row, indicator), for all of the model's indicators."""
        coefficients = draws[self.variable]
        flat = coefficients.reshape(len(coefficients), self.size, -1)
        if self.included.all():
            return product(design, flat)
        return product(design, flat @ self.placement)

    def prior_warnings(
        self, rows: Rows, used: Mask, draws: Draws, indicators: Sequence[str]
    ) -> list[str]:
        """Say where the prior sets an sd. `used` (row, indicator) marks the data."""
        return []

    # The same in PyMC.

    @property
    def innovations(self) -> int:
        """How many standard normal values make up one indicator's coefficients."""
        return self.size if self.hyperparameters else self.root.shape[1]

    def correlate(self, standard: Any) -> Any:
        """Return w (coefficient, column) in PyMC, from standard normals (innovation, column)."""
        import pymc as pm

        return pm.Data(f"{self.name}_root", self.root) @ standard

    def build_innovations(self, name: str) -> Any:
        """Add the values (innovation, indicator) that `correlate` takes."""
        import pymc as pm

        return auxiliary(pm.Normal(name, shape=(self.innovations, len(self.prior.scale))))

    def build_hyperparameters(self) -> None:
        """Add those that another effect of the same equation has not added."""
        import pymc as pm

        model = pm.modelcontext(None)
        for name, each in self.hyperparameters.items():
            if model.name_for(name) not in model.named_vars:
                each.build(name)

    def build(self, raw: str | None = None) -> Any:
        """Add the prior to the current PyMC model, and return b (*axes, indicator).

        `raw` names the standard normal values, if not after the coefficients.
        """
        import pymc as pm

        covariance_root = self.prior.build()
        self.build_hyperparameters()
        standard = self.build_innovations(raw or f"{self.variable}_raw")
        coefficients = self.correlate(standard) @ covariance_root.T
        if len(self.axes) > 1:
            coefficients = coefficients.reshape((*self.shape, len(self.prior.scale)))
        return coefficients * self.weights(pm.modelcontext(None))

    def build_values(self, rows: Rows, coefficients: Any) -> Any:
        """Return Z b (row, indicator) in the current PyMC model."""
        flat = coefficients
        if len(self.axes) > 1:
            flat = coefficients.reshape((self.size, len(self.prior.scale)))
        values = build_product(self.variable, self.design(rows), flat)
        return values if self.included.all() else values @ self.placement

    # Levels that the data lack.

    def extended(self, more: Mapping[str, Axis]) -> Self:
        """Return the same effect with `more` levels of each classification, after its own."""
        return replace(self, axes=tuple(axis.extended(more) for axis in self.axes))

    def inflation(self, hyper: Draws, rng: np.random.Generator) -> Floats:
        """Draw what multiplies the w of new levels, to broadcast over (*axes, indicator)."""
        return np.ones(1)

    def loadings(self, rows: Rows, draws: Draws) -> Floats | None:
        """Return L (column, draw, row), if the levels of `by` are independent and normal.

        The effect of one indicator is then Σ L z, with standard normal z for each level and
        column, which lets a level's coefficients be integrated out.
        """
        return None

    def new_levels(self, draw: Draws) -> NewLevels:
        """Return its predictive distribution, which an effect of the clusters must have."""
        raise NotImplementedError(f"The effect '{self.name}' cannot serve a census's clusters.")


def classes_in(effects: Sequence[Effect]) -> set[type]:
    """Return the exact classes of these effects, and of all that they are composed of."""
    found: set[type] = set()
    for effect in effects:
        found |= {type(effect), *classes_in(effect.factors)}
    return found


def levels_with_data(codes: Ints, used: Mask) -> Ints:
    """Count, for each indicator, the levels that have a row with data."""
    return np.array([len(np.unique(codes[rows])) for rows in used.T])

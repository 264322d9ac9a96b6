"""All that one chain reads and overwrites, behind one pointer.

Numba unpacks a tuple into its hundreds of numbers at every call, which is slow both to compile and
to run. So each of the larger tuples is turned into a struct with the same fields.
"""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.experimental import structref

from hbsae.arrays import Floats
from hbsae.caches import cached_kernel
from hbsae.components.likelihoods import mixture
from hbsae.linalg import expressions
from hbsae.samplers import compiling, elementary
from hbsae.samplers.sparse.kernels.arguments import (
    Arguments,
    DesignArrays,
    LikelihoodArrays,
    OutlierArrays,
    PriorArrays,
    ProposalArrays,
    SystemArrays,
)
from hbsae.samplers.sparse.kernels.state import ChainState, Factor, Point, Scratch

_SOURCES = [
    *Path(__file__).parent.glob("*.py"),
    *(Path(str(module.__file__)) for module in (compiling, elementary, expressions, mixture)),
]
kernel = partial(cached_kernel, sources=_SOURCES, no_cfunc_wrapper=True, **compiling.OPTIONS)


class Context(NamedTuple):
    design: DesignArrays
    data: LikelihoodArrays
    prior: PriorArrays
    outliers: OutlierArrays
    system: SystemArrays
    proposal: ProposalArrays
    factor: Factor
    point: Point
    new_factor: Factor
    new_point: Point
    labels: Floats
    tuning: Floats
    density: Floats
    scratch: Scratch
    rng: np.random.Generator


@structref.register
class _StructType(types.StructRef):
    """Numba's type of a struct, with any fields."""


class _Struct(structref.StructRefProxy):
    """Python's handle on one."""


structref.define_boxing(_StructType, _Struct)


def _constructor(kind: Any) -> Any:
    """Return a function by which compiled code makes a struct with a named tuple's fields."""

    def construct(*fields: Any) -> Any:
        raise NotImplementedError("Only compiled code can make a struct.")

    structref.define_constructor(construct, _StructType, list(kind.__annotations__))
    return construct


_design, _data, _prior, _outliers, _system, _proposal = map(
    _constructor,
    (DesignArrays, LikelihoodArrays, PriorArrays, OutlierArrays, SystemArrays, ProposalArrays),
)
_factor, _point, _scratch, _context = map(_constructor, (Factor, Point, Scratch, Context))


@kernel
def _model_structs(
    design: DesignArrays, data: LikelihoodArrays, prior: PriorArrays
) -> tuple[Any, Any, Any]:
    return _design(*design), _data(*data), _prior(*prior)


@kernel
def _tuning_structs(
    outliers: OutlierArrays, system: SystemArrays, proposal: ProposalArrays
) -> tuple[Any, Any, Any]:
    return _outliers(*outliers), _system(*system), _proposal(*proposal)


@kernel
def _state_structs(factor: Factor, point: Point) -> tuple[Any, Any]:
    return _factor(*factor), _point(*point)


@kernel
def _whole(structs: Any, arrays: Any, scratch: Scratch, rng: np.random.Generator) -> Any:
    return _context(*structs, *arrays, _scratch(*scratch), rng)


def context_of(arguments: Arguments, state: ChainState, rng: np.random.Generator) -> Context:
    """Return a struct that shares its arrays with these tuples.

    It is made in pieces, since the time to compile grows faster than a function's arguments.
    """
    structs = (
        *_model_structs(arguments.design, arguments.data, arguments.prior),
        *_tuning_structs(arguments.outliers, arguments.system, arguments.proposal),
        *_state_structs(state.factor, state.point),
        *_state_structs(state.new_factor, state.new_point),
    )
    return _whole(structs, (state.labels, state.tuning, state.density), state.scratch, rng)

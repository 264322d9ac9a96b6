"""All that differs between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

from hbsae.caches import stand_in_home

if TYPE_CHECKING:
    from pymc import Model

    PymcModel: TypeAlias = Model
else:  # PyMC takes seconds to import
    PymcModel = Any

# PyTensor's pure-Python mode. Its default mode would call a C compiler on one stack, and Numba on
# the other, for functions that run once.
UNCOMPILED = "FAST_COMPILE"

stand_in_home()  # before anything imports PyMC or ArviZ


@contextmanager
def quiet_pytensor() -> Iterator[None]:
    """Silence advice on speed that a user cannot follow.

    PyTensor 2 warns of no BLAS for its C backend, which hbsae does not use, and Numba warns when it
    multiplies a slice of an array.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="PyTensor could not link to a BLAS")
        warnings.filterwarnings("ignore", message=".*is faster on contiguous arrays")
        yield


def import_arviz() -> ModuleType:
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor once a day.
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        import arviz
    return arviz


def inference_data(groups: dict[str, Any]) -> Any:
    """Return ArviZ's container for these xarray Datasets."""
    import xarray as xr

    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)

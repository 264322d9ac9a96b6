"""What the command's own process can spare itself, and a library must leave as it is."""

import gc
import importlib
import sys
from collections.abc import Iterable
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# SciPy imports these along with what a fit needs, and few fits use them.
_SELDOM_USED = ("numpy.f2py", "numpy.testing", "scipy.spatial")
_LARGEST_REUSED = 31 << 20  # bytes, just under the most that the GNU C library adapts to


def prepare_process() -> None:
    # Importing the libraries makes a million objects and no garbage. Searching them would take a
    # fifth of a short run.
    gc.set_threshold(1_000_000)
    # Once it has freed a block, the allocator keeps smaller ones for reuse. Until then, it asks the
    # system afresh for the pages of every large temporary array.
    bytes(_LARGEST_REUSED)
    sys.meta_path.insert(0, Deferring(_SELDOM_USED))


class Deferring:
    """Answers the first import of some modules with a stand-in, which imports them when it is used.

    The standard library's lazy modules do not serve, since an import statement loads them.
    """

    def __init__(self, names: Iterable[str]) -> None:
        self._waiting = set(names)

    def find_spec(self, name: str, path: Any, target: Any = None, /) -> ModuleSpec | None:
        if name not in self._waiting:
            return None
        self._waiting.discard(name)
        return ModuleSpec(name, _StandIn())


class _StandIn(Loader):
    def exec_module(self, module: ModuleType) -> None:
        def attribute(key: str) -> Any:
            if sys.modules.get(module.__name__) is module:
                del sys.modules[module.__name__]
            return getattr(importlib.import_module(module.__name__), key)

        vars(module)["__getattr__"] = attribute

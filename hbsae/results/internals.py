"""The members that only the package's own modules use, though their names have no underscore.

They stay callable. But a result's tab completion and the manual's reference leave them out, and a
release does not promise them.
"""

from abc import ABCMeta
from collections.abc import Iterable

INTERNAL = frozenset(
    {
        "add_warnings",
        "area_scale",
        "check_fit",
        "coefficients",
        "coords",
        "criteria",
        "data_weights",
        "draws",
        "estimated",
        "evidence",
        "facts",
        "groupings",
        "hierarchy",
        "in_sample",
        "kind",
        "made_from",
        "method_checks",
        "method_figures",
        "names",
        "observed",
        "of",
        "ordered",
        "origin",
        "outline",
        "part",
        "pixel_map",
        "posterior",
        "record_weights",
        "require_criteria",
        "require_posterior",
        "rescore",
        "run_checks",
        "samples",
        "signature",
        "splits",
        "stored",
        "structure_of",
        "summarised",
        "synthetic",
        "table_of",
        "warn_unless_converged",
        "with_names",
    }
)
_HIDDEN = INTERNAL | {"direct"}  # a result's `direct` is internal, but a survey's is promised


def _visible(names: Iterable[str]) -> list[str]:
    return [name for name in names if name not in _HIDDEN]


class _HidingType(ABCMeta):
    """A class that hides its internals too, since IPython adds `dir(type(x))` to `dir(x)`."""

    def __dir__(cls) -> list[str]:
        return _visible(super().__dir__())


class HidesInternals(metaclass=_HidingType):
    """A base class whose internal members are left out of `dir`, and so of tab completion."""

    def __dir__(self) -> list[str]:
        return _visible(super().__dir__())

"""The errors and warnings of hbsae, and the phrases that their messages share."""

import difflib
import importlib
import math
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

_INSIDE = ("hbsae.", "contextlib", "functools")
_NEAR_TIE = 0.05  # of likeness, within which a name that has all the typed letters in order wins


class HbsaeError(ValueError):
    """Input that hbsae refuses. The message says what is wrong, where, and what to do.

    Examples
    --------
    >>> import hbsae
    >>> try:
    ...     hbsae.Flags(caution=-1)
    ... except hbsae.HbsaeError as error:
    ...     print(error)
    caution must be a number above 0, not -1.
    """


class DataError(HbsaeError):
    """A table or a saved fit cannot be used.

    Examples
    --------
    >>> import hbsae
    >>> try:
    ...     hbsae.load("nothing.nc")
    ... except hbsae.DataError as error:
    ...     print(error)
    There is no file 'nothing.nc'. Check the path.
    """


class SpecError(HbsaeError):
    """An option, a formula or a spec file cannot be used.

    Examples
    --------
    >>> import hbsae
    >>> try:
    ...     hbsae.Priors(area_effects="unifrom")
    ... except hbsae.SpecError as error:
    ...     print(error)
    area_effects cannot be 'unifrom'. Did you mean 'uniform'?
    """


class NotAvailable(SpecError):
    """This kind of result has no such figure or plot."""


class HbsaeWarning(UserWarning):
    """Something to know before using a result. Results keep these in `warnings`.

    Examples
    --------
    >>> import hbsae
    >>> import warnings
    >>> with warnings.catch_warnings():  # to stop at the first one
    ...     warnings.simplefilter("error", hbsae.HbsaeWarning)
    ...     model = hbsae.FayHerriot("estimate ~ 1", "data/milk.csv", area="area", se="se")
    """


class ConvergenceWarning(HbsaeWarning):
    """The chains failed their checks, so the numbers at hand cannot be trusted.

    Examples
    --------
    >>> import hbsae
    >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
    >>> model = hbsae.FayHerriot("estimate ~ C(major_area)", **milk)
    >>> fit = model.fit(seed=1, draws=50)  # too few, so it warns
    >>> fit.converged, fit.warnings[0][:27]
    (False, 'The chains did NOT converge')
    """


def warn(*messages: str, category: type[Warning] = HbsaeWarning) -> None:
    """Issue warnings that point at the caller's line, however deep inside hbsae they arise."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, category, stacklevel=level)


@contextmanager
def about(name: str) -> Iterator[None]:
    """Put a model's name before the errors and warnings that arise within."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HbsaeWarning)
        try:
            yield
        except HbsaeError as error:
            raise type(error)(f"{name}: {error}") from None
    for message, category in dict.fromkeys((str(w.message), w.category) for w in caught):
        warn(f"{name}: {message}", category=category)


def quietly() -> AbstractContextManager[Any]:
    """Silence hbsae's warnings, where the user gets them in another way."""
    return warnings.catch_warnings(action="ignore", category=HbsaeWarning)


def listing(items: Iterable[object], most: int = 10) -> str:
    """Join items as 'a, b, c', cut to 'a, b and 7 more' when long."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(items: Iterable[object], noun: str = "area", most: int = 10) -> str:
    """Count and list items, as in '2 areas (Lari, Massa)'."""
    names = list(items)
    return f"{len(names):,} {noun}{'' if len(names) == 1 else 's'} ({listing(names, most)})"


def cause(error: Exception) -> str:
    """Return an error in one line, to stand inside a sentence."""
    text = " ".join(str(error).split())[:300].rstrip(".")
    return text if isinstance(error, HbsaeError) else f"{type(error).__name__}: {text}".strip(": ")


def nearest(word: str, candidates: Iterable[str]) -> str | None:
    """Return the candidate that `word` most likely misspells or abbreviates."""
    folded = {name.strip().casefold(): name for name in candidates}
    word = word.strip().casefold()

    def likeness(name: str) -> float:
        letters = iter(name)
        abbreviates = all(letter in letters for letter in word)
        ratio = difflib.SequenceMatcher(None, name, word).ratio()
        return ratio + _NEAR_TIE if abbreviates else ratio

    close = difflib.get_close_matches(word, folded)
    return folded[max(close, key=likeness)] if close else None


def suggestion(word: str, candidates: Collection[str]) -> str:
    """Return a sentence that offers the nearest candidate, or else lists them."""
    close = nearest(word, candidates)
    return f"Did you mean '{close}'?" if close else f"Choose from: {listing(candidates, 20)}."


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise SpecError(f"{option} cannot be {value!r}. {suggestion(str(value), choices)}")


def check_flag(option: str, value: object) -> None:
    if value not in (True, False):
        raise SpecError(f"{option} must be true or false, not {value!r}.")


def check_count(option: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise SpecError(f"{option} must be a whole number of at least {least}, not {value!r}.")


def check_between(option: str, value: object, low: float, high: float = math.inf) -> None:
    """Require low < value < high."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and low < value < high):  # type: ignore[operator]
        bounds = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise SpecError(f"{option} must be a number {bounds}, not {value!r}.")


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import a library that only an extra installs, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise SpecError(
            f"{purpose} needs the '{extra}' extra. In the folder that you installed hbsae from, "
            f'run: pip install ".[{extra}]"'
        ) from None

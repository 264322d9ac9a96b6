"""Doubts: the warnings that bear on the published figures, and how their harm is judged.

With enough data every test rejects. A misfit is therefore a doubt only if it is both clear and
large: large enough to bring 95% intervals below 92% coverage, or to bias an indicator by 5%.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

from scipy.special import ndtr, ndtri

from hbsae.errors import counted

# Either of these brings the coverage of a 95% interval down to 92%.
LARGE_SHIFT = 0.5  # of the estimate, in its sds
LARGE_FACTOR = 1.12  # of the true error over the reported sd
LARGE_BIAS = 0.05  # of the indicator's own level

# In standard errors. A fit faces a dozen tests, and a right model should pass them all.
CLEAR = 3.0
SUGGESTIVE = 2.0  # enough where another test has found a cause

Labels = tuple[str, ...]

# A quoted path up to its file's name. It is absolute, or else ends as a table's file does.
_SLASH, _INSIDE = r"[/\\]", r"(?:[^']|'(?=\w))*"  # which may have an apostrophe
_TABLES = "csv|tsv|txt|gz|zip|parquet|xls[xmb]?|ods|dta|sav|sas7bdat"
_SUFFIX = rf"\.(?i:{_TABLES}|(?:geo)?json|shp|gpkg|tiff?)"
_FOLDERS = re.compile(
    rf"(?<!\w)'(?:(?:[A-Za-z]:)?{_SLASH}{_INSIDE}{_SLASH}|{_INSIDE}{_SLASH}(?=[^'/\\]+{_SUFFIX}'))"
)


class Doubt(str):
    """What is wrong, how much it matters and what mends it, as the text of a warning.

    `check` names what found it. It concerns these `indicators` and `areas`, or all if None.
    It is `of_level` if all that is wrong is the level of all areas, which a benchmark mends.
    Doubts are published, so a file is named without its folders.
    """

    check: str
    indicators: tuple[str, ...] | None
    areas: tuple[str, ...] | None
    of_level: bool
    listed: tuple[str, ...] | None  # the areas in its text, if they are not those that it concerns

    def __new__(
        cls,
        text: str,
        check: str = "",
        indicators: Iterable[str] | None = None,
        areas: Iterable[object] | None = None,
        of_level: bool = False,
        listed: Iterable[object] | None = None,
    ) -> Self:
        doubt = super().__new__(cls, _FOLDERS.sub("'", text))
        doubt.check = check
        doubt.indicators = None if indicators is None else tuple(map(str, indicators))
        doubt.areas = None if areas is None else tuple(map(str, areas))
        doubt.of_level = of_level
        doubt.listed = None if listed is None else tuple(map(str, listed))
        return doubt

    @property
    def scope(self) -> dict[str, Any]:
        """Everything but the doubt's text, as the constructor's keywords."""
        names = "check", "indicators", "areas", "of_level", "listed"
        return {name: getattr(self, name) for name in names}

    def reworded(self, text: str) -> "Doubt":
        return Doubt(text, **self.scope)

    def with_names(self, names: Mapping[str, str]) -> "Doubt":
        """Return this doubt with its areas listed as `names` calls them."""
        if not (listed := self.listed or self.areas):
            return self
        named = counted(names.get(area, area) for area in listed)
        return self.reworded(self.replace(counted(listed), named))


def for_larger_areas(
    warnings: Iterable[str], holding: Callable[[Labels], Labels | None]
) -> list[str]:
    """Return the warnings for larger areas. `holding` gives those that hold some given areas."""

    def moved(doubt: Doubt) -> Doubt:
        areas = doubt.areas and holding(doubt.areas)
        return Doubt(doubt, doubt.check, doubt.indicators, areas, doubt.of_level)

    return [moved(each) if isinstance(each, Doubt) else each for each in warnings]


def coverage(shift: float = 0.0, factor: float = 1.0) -> float:
    """Return a 95% interval's coverage, for errors of mean `shift` and sd `factor` reported sds."""
    end = ndtri(0.975)
    return float(ndtr((end - shift) / factor) - ndtr((-end - shift) / factor))


def covering(shift: float = 0.0, factor: float = 1.0) -> str:
    """Describe the `coverage` of 95% intervals, as the end of a sentence."""
    share = coverage(shift, factor)
    return f"95% intervals cover {'under 5%' if share < 0.05 else f'about {share:.0%}'}"

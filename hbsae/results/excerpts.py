"""The short tables that a result shows in a terminal or a notebook."""

import html
from typing import NamedTuple

import numpy as np
import pandas as pd

from hbsae.arrays import Mask
from hbsae.results.layout import decimals

FEW_LINES = 6  # a factor's levels, or a line for each indicator, are all shown up to this many
_HANDFUL = 3
_MOST_OF_A_KIND = 15  # of the coefficients, and of the other parameters
_COEFFICIENT = r"(.+::)?beta"
_EFFECT = r"(.+::)?(u_.+|shared_error)"  # of single groups, periods or knots
_NUMBERS = ["estimate", "sd", "lower", "upper"]
_SHOWN = ["estimate", "sd", "cv_pct", "lower", "upper", "direct", "n", "flag"]


class Excerpt(NamedTuple):
    """Some rows of a table, as text. `rest` says where the others are, if there are any."""

    heading: str
    table: pd.DataFrame
    rest: str

    def text(self) -> str:
        body = self.table.to_string(index=False) if len(self.table) else ""
        return "\n".join(filter(None, [self.heading, body, self.rest]))

    def html(self) -> str:
        rest = f"<p>{html.escape(self.rest)}</p>" if self.rest else ""
        table = self.table.to_html(index=False, border=0)
        return f"<p><b>{html.escape(self.heading)}</b></p>{table}{rest}"


def with_intervals(heading: str, level: float) -> str:
    return f"{heading}, with {100 * level:g}% intervals"


def and_more(count: int, noun: str, place: str) -> str:
    """Return a line such as '... and 33 more rows in estimates().', or nothing."""
    if count <= 0:
        return ""
    return f"... and {count:,} more {noun}{'s' if count > 1 else ''} in {place}."


def first_lines(lines: list[str], place: str) -> list[str]:
    """Shorten a list with one line for each indicator, and say that `place` has the rest."""
    if len(lines) <= FEW_LINES:
        return lines
    return [*lines[:_HANDFUL], and_more(len(lines) - _HANDFUL, "indicator", place)]


def estimates_excerpt(table: pd.DataFrame, level: float, rows: int | None) -> Excerpt:
    """Return the main columns of the first `rows` of `estimates()`, or of all."""
    first = table[[*table.loc[:, :"indicator"], *_SHOWN]].iloc[:rows]
    digits = dict.fromkeys([*_NUMBERS, "direct"], decimals(table)[:rows])
    digits |= {"cv_pct": np.ones(len(first), int), "n": np.zeros(len(first), int)}
    texts = {}
    for name, places in digits.items():
        pairs = zip(first[name], places, strict=True)
        texts[name] = ["" if pd.isna(value) else f"{value:.{d}f}" for value, d in pairs]
    rest = and_more(len(table) - len(first), "row", "estimates(), or in a run's estimates.csv")
    return Excerpt(with_intervals("Estimates", level), first.assign(**texts), rest)


def parameters_excerpt(table: pd.DataFrame, level: float, *, whole: bool) -> Excerpt:
    """Return the main rows of the table of `parameters()`, or all if `whole`."""
    table = table.reset_index(drop=True)
    labels = table.drop(columns=_NUMBERS).astype(object).fillna("").astype(str)
    kept = np.ones(len(table), bool) if whole else _worth_showing(labels)
    varying = [
        name for name in ("stratum", "indicator") if len(set(labels.get(name, ())) - {""}) > 1
    ]
    shown = labels.loc[kept, varying].assign(parameter=_parameter_names(labels[kept]))
    shown[_NUMBERS] = [_as_text(row) for row in table.loc[kept, _NUMBERS].to_numpy(float)]
    rest = and_more(int((~kept).sum()), "parameter", "the fit's parameters()")
    return Excerpt(with_intervals("Coefficients and variance parameters", level), shown, rest)


def _worth_showing(labels: pd.DataFrame) -> Mask:
    """Mark the rows to show, so that a factor's many levels do not crowd out the rest."""
    quantity = labels["quantity"]
    coefficient = quantity.str.fullmatch(_COEFFICIENT)
    factor = labels["term"].str.replace(r"\[.*", "", regex=True)
    joined = list(map("\0".join, labels.assign(term=factor).to_numpy(object)))
    family = quantity.mask(coefficient, joined)
    members = family.groupby(family)
    few = (members.transform("size") <= FEW_LINES) | (members.cumcount() < _HANDFUL)
    kept = few & ~quantity.str.fullmatch(_EFFECT)
    kept = kept if kept.any() else few
    return (kept & (kept.groupby(coefficient).cumsum() <= _MOST_OF_A_KIND)).to_numpy(bool)


def _parameter_names(labels: pd.DataFrame) -> list[str]:
    def name(quantity: str, term: str) -> str:
        if term and quantity.rpartition("::")[2] == "beta":
            return quantity.removesuffix("beta") + term
        return f"{quantity}[{term}]" if term else quantity

    return list(map(name, labels["quantity"], labels["term"]))


def _as_text(values: np.ndarray) -> list[str]:
    """Format a row with the decimals that give the larger of an estimate and its sd four digits."""
    size = np.nanmax(np.abs(values[:2]), initial=0)
    ordinary = 1e-5 < size < 1e12
    form = f".{max(3 - int(np.floor(np.log10(size))), 0)}f" if ordinary else ".4g"
    return ["" if np.isnan(value) else format(value, form) for value in values]

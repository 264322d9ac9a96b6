"""The kinds of indicator, their options, and how a user's request becomes a function."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from hbsae.arrays import Floats, ratio
from hbsae.errors import SpecError, about, check_between, check_choice, check_flag, listing
from hbsae.indicators import fuzzy, measures
from hbsae.indicators.distribution import Distribution, Groups
from hbsae.limits import MAX_INDICATORS

Function = Callable[[Floats, Floats], float]
Requests = Mapping[str, str | Mapping[str, Any] | Function]

_LINE = ("line", "median_share", "within_area")
_FUZZY = ("alpha", "line", "median_share")
FGT_POWERS = {"headcount": 0, "poverty-gap": 1, "poverty-severity": 2}
_JOINT = ("manifest-deprivation", "latent-deprivation", "manifest-latent-ratio")
_OPTIONS = {
    "mean": (),
    "quantile": ("p",),
    "poverty-line": _LINE,
    **dict.fromkeys(FGT_POWERS, _LINE),
    "median-gap": _LINE,
    "gini": (),
    "quintile-share": (),
    **dict.fromkeys(("fuzzy-monetary", "fuzzy-supplementary", *_JOINT), _FUZZY),
}
_AMOUNTS = ("mean", "quantile", "poverty-line", "quintile-share", "function")


@dataclass(frozen=True, eq=False)
class People:
    """Incomes and, if any indicator needs them, deprivation scores of the same weighted units."""

    income: Distribution
    score: Distribution | None = None

    def regrouped(self, groups: Groups) -> "People":
        return People(self.income.regrouped(groups), self.score and self.score.regrouped(groups))

    @property
    def pooled(self) -> "People":
        return People(self.income.pooled, self.score and self.score.pooled)


@dataclass(frozen=True)
class Indicator:
    kind: str
    p: float | None = None
    line: float | None = None
    median_share: float | None = None
    within_area: bool = False
    alpha: float | str | None = None
    function: Function | None = None

    @property
    def unit(self) -> str:
        return "amount" if self.kind in _AMOUNTS else "fraction"

    @property
    def uses_score(self) -> bool:
        return self.kind == "fuzzy-supplementary" or self.kind in _JOINT

    @property
    def uses_income(self) -> bool:
        return self.kind != "fuzzy-supplementary" or self.alpha == "solve"

    @property
    def national(self) -> bool:
        """Whether an area's value depends on the rest of the population."""
        return self.alpha is not None or (self.median_share is not None and not self.within_area)

    @property
    def additive(self) -> bool:
        """Whether a larger area's value is the population-weighted mean of its parts' values."""
        means = ("mean", *FGT_POWERS, "fuzzy-monetary", "fuzzy-supplementary", *_JOINT[:2])
        return self.kind in means and not self.within_area

    @property
    def options(self) -> dict[str, Any]:
        if self.function is not None:
            return {"kind": self.kind, "name": getattr(self.function, "__name__", "")}
        given = {name: getattr(self, name) for name in _OPTIONS[self.kind]}
        return {"kind": self.kind} | {k: v for k, v in given.items() if v is not None}

    def __call__(self, people: People) -> Floats:
        """The indicator in each group."""
        income = people.income
        match self.kind:
            case "mean":
                return income.mean(income.values)
            case "quantile":
                assert self.p is not None
                return income.quantile(self.p)
            case "poverty-line":
                return np.where(income.size > 0, self._line(income), np.nan)
            case kind if kind in FGT_POWERS:
                return measures.foster_greer_thorbecke(income, self._line(income), FGT_POWERS[kind])
            case "median-gap":
                return measures.median_gap(income, self._line(income))
            case "gini":
                return measures.gini(income)
            case "quintile-share":
                return measures.quintile_share(income)
            case "function":
                return self._by_function(income)
        return self._fuzzy(people)

    def _line(self, income: Distribution) -> Floats:
        if self.median_share is None:
            return np.array([self.line], dtype=float)
        return self.median_share * (income if self.within_area else income.pooled).quantile(0.5)

    def alphas(self, people: People) -> dict[str, float]:
        """α for each of "income" and "score" that this fuzzy indicator uses."""
        names = {"fuzzy-monetary": ["income"], "fuzzy-supplementary": ["score"]}
        used = names.get(self.kind, ["income", "score"])
        if not isinstance(self.alpha, str):
            return dict.fromkeys(used, float(self.alpha or 0))
        whole = people.income.pooled
        headcount = float(measures.foster_greer_thorbecke(whole, self._line(whole), 0)[0])
        return {name: fuzzy.solve_alpha(getattr(people, name), headcount) for name in used}

    def _fuzzy(self, people: People) -> Floats:
        degrees = [fuzzy.membership(getattr(people, n), a) for n, a in self.alphas(people).items()]
        mean = people.income.mean
        if self.kind not in _JOINT:
            return mean(degrees[0])
        manifest, latent = mean(np.minimum(*degrees)), mean(np.maximum(*degrees))
        return (manifest, latent, ratio(manifest, latent))[_JOINT.index(self.kind)]

    def _by_function(self, income: Distribution) -> Floats:
        assert self.function is not None
        results = np.full(income.groups.count, np.nan)
        for g, (start, end) in enumerate(pairwise(income.groups.bounds)):
            rows = income.groups.rows[start:end]
            rows = rows[income.weights[rows] > 0]
            if len(rows):
                try:
                    value = np.asarray(
                        self.function(income.values[rows].astype(float), income.weights[rows])
                    )
                except TypeError as error:
                    raise SpecError(
                        "An indicator is called as function(values, weights), which failed: "
                        f"{error}"
                    ) from error
                if value.size != 1 or value.dtype.kind not in "fiub":
                    raise SpecError(
                        "An indicator's function(values, weights) must return a number."
                    )
                results[g] = value.item()
        return np.where(np.isfinite(results), results, np.nan)


def evaluate(indicators: Mapping[str, Indicator], people: People) -> Floats:
    """(group, indicator)."""
    return np.column_stack([indicator(people) for indicator in indicators.values()])


def parse_indicators(requests: Requests | None) -> dict[str, Indicator]:
    """Each request is a kind, a table {"kind": ..., options}, or a function(values, weights)."""
    requests = {"mean": "mean"} if requests is None else requests
    if not isinstance(requests, Mapping) or not requests:
        raise SpecError("indicators must name at least one, as in {'hcr': {'kind': 'headcount'}}.")
    if len(requests) > MAX_INDICATORS:
        raise SpecError(
            f"{len(requests):,} indicators exceed the limit of {MAX_INDICATORS}. Split the run."
        )
    indicators = {}
    for name, request in requests.items():
        with about(f"Indicator '{name}'"):
            if name in ("n", "n_effective"):
                raise SpecError("that name is taken by the sample size. Choose another.")
            indicators[str(name)] = _parse(request)
    return indicators


def _parse(request: object) -> Indicator:
    if callable(request):
        return Indicator("function", function=request)
    options: dict[str, Any] = dict(request) if isinstance(request, Mapping) else {"kind": request}
    kind = options.pop("kind", None)
    check_choice("kind", kind, _OPTIONS)
    assert isinstance(kind, str)
    allowed = _OPTIONS[kind]
    if unknown := [key for key in options if key not in allowed]:
        takes = f"It takes {listing(allowed)}." if allowed else "It takes none."
        raise SpecError(f"the kind {kind} has no option '{unknown[0]}'. {takes}")
    if kind == "quantile":
        check_between("p", options.get("p"), 0, 1)
    has_line = allowed == _LINE
    if allowed == _FUZZY:
        has_line = options.setdefault("alpha", 2) == "solve"
        if not has_line:
            check_between("alpha (unless 'solve')", options["alpha"], 0)
            if options["alpha"] < 1:
                raise SpecError("alpha must be at least 1, or degrees of poverty can exceed 1.")
            if len(options) > 1:
                raise SpecError("a line matters to a fuzzy index only with alpha = 'solve'.")
    if has_line:
        check_flag("within_area", options.get("within_area", False))
        if "line" not in options:
            check_between("median_share", options.setdefault("median_share", 0.6), 0, 10)
        elif "median_share" in options or options.get("within_area"):
            raise SpecError("give either an absolute line, or median_share with within_area.")
        else:
            check_between("line", options["line"], 0)
    return Indicator(kind, **options)

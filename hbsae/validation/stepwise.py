"""Choosing covariates by forward and backward steps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hbsae.checks.skipping import unchecked
from hbsae.doubts import Doubt
from hbsae.errors import (
    HbsaeError,
    SpecError,
    check_choice,
    listing,
    suggestion,
)
from hbsae.progress import tracked
from hbsae.samplers.criteria import unreliable_in_words
from hbsae.tables.formats.table import Columns, column_names
from hbsae.tables.formulas.formula import parse_formulas

Term = tuple[int, tuple[str, ...]]  # the position of its formula, and its factors
TermSet = frozenset[Term]

_PER_AREA = 4.0  # of −2 elpd: how far an area's unreliable estimate can be taken to be off


class Score(NamedTuple):
    """A formula's criterion, and the areas whose contribution to it is unreliable."""

    value: float
    converged: bool = True
    unreliable: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class Selection:
    """The outcome of a stepwise selection of covariates.

    `model` has the chosen `formula`, and is not yet fitted. `steps` lists every formula tried:
    its `step`, the `change` that made it, its `criterion` (smaller is better), and whether it was
    `chosen`.
    """

    model: Any
    formula: str | list[str]
    steps: pd.DataFrame

    def __repr__(self) -> str:
        return self.steps[self.steps["chosen"]].drop(columns="chosen").to_string(index=False)


class _Scope:
    """The terms of the full formulas, and the smaller formulas that they can make."""

    def __init__(self, formula: str | Sequence[str]) -> None:
        self._single = isinstance(formula, str)
        self._parsed = parse_formulas(formula)
        self.terms: list[Term] = [
            (i, factors) for i, each in enumerate(self._parsed) for factors in each.term_factors()
        ]

    def name(self, term: Term) -> str:
        where = "" if self._single else f" for {listing(self._parsed[term[0]].responses)}"
        return ":".join(term[1]) + where

    def named(self, names: Sequence[str]) -> TermSet:
        def bare(text: str) -> str:
            return text.replace("`", "").replace(" ", "")

        known = [":".join(factors) for _, factors in self.terms]
        for name in names:
            if bare(name) not in map(bare, known):
                raise SpecError(f"keep names '{name}', which is no term. {suggestion(name, known)}")
        asked = [t for t in self.terms if bare(":".join(t[1])) in map(bare, names)]
        return frozenset(t for t in self.terms if any(t == a or _inside(t, a) for a in asked))

    def formula(self, chosen: TermSet) -> str | list[str]:
        texts = [
            each.rewritten([t[1] for t in self.terms if t in chosen and t[0] == i])
            for i, each in enumerate(self._parsed)
        ]
        return texts[0] if self._single else texts

    def moves(
        self, current: TermSet, fixed: TermSet, direction: str
    ) -> Iterator[tuple[str, TermSet]]:
        """Yield each addition or removal that keeps an interaction with its lower-order terms."""
        for term in self.terms:
            if term not in current:
                if direction != "backward" and all(
                    t in current for t in self.terms if _inside(t, term)
                ):
                    yield f"+ {self.name(term)}", current | {term}
            elif (
                direction != "forward"
                and term not in fixed
                and not any(_inside(term, t) for t in current)
            ):
                yield f"- {self.name(term)}", current - {term}


def _inside(lower: Term, higher: Term) -> bool:
    return lower[0] == higher[0] and set(lower[1]) < set(higher[1])


def stepwise(
    candidates: str | Sequence[str],
    criterion: Callable[[str | list[str]], Score],
    direction: str,
    keep: Columns,
    progress: bool,
) -> tuple[str | list[str], pd.DataFrame, list[str]]:
    """Return the chosen formula, the steps, and warnings."""
    check_choice("direction", direction, ("both", "forward", "backward"))
    scope = _Scope(candidates)
    scores: dict[TermSet, Score] = {}
    fixed = scope.named(column_names("keep", keep) if len(keep) else ())
    if not scope.terms:
        raise SpecError("The formula has no covariates. List all the candidates in it.")

    @cache
    def score(terms: TermSet) -> float:
        formula = scope.formula(terms)
        if not terms and "~ 0" in str(formula):
            return np.inf
        with unchecked():  # the chosen model will give its own
            try:
                scores[terms] = criterion(formula)
            except HbsaeError:
                if terms == frozenset(scope.terms):
                    raise
                scores[terms] = Score(np.inf, converged=False)
        return scores[terms].value

    full = frozenset(scope.terms)
    score(full)  # first, so that bad settings are an error and not a skipped formula
    start = fixed if direction == "forward" else full
    chosen, steps = _walk(scope, start, fixed, direction, score, progress)
    return scope.formula(chosen), steps, _warnings(scope, scores, chosen)


def _warnings(scope: _Scope, scores: dict[TermSet, Score], chosen: TermSet) -> list[str]:
    """Warn of unreliable criteria. They are doubts if another formula could have been chosen."""
    best = scores[chosen]
    notes: list[str] = []
    if failed := [terms for terms, each in scores.items() if not each.converged]:
        formulas = listing(map(scope.formula, failed), 3)
        text = f"Some formulas could not be fitted, or did not converge: {formulas}."
        advice = "The choice rests on their criteria. Select again with more `draws`."
        counts = any(np.isfinite(scores[terms].value) for terms in failed)
        notes.append(Doubt(f"{text} {advice}", "refits") if counts else text)
    if areas := list(dict.fromkeys(area for each in scores.values() for area in each.unreliable)):
        text = unreliable_in_words(areas)
        margins = [
            each.value - best.value
            for terms, each in scores.items()
            if terms != chosen
            and each.value - best.value < _PER_AREA * len({*each.unreliable, *best.unreliable})
        ]
        if margins:
            text = Doubt(
                f"{text} The formula was chosen by a margin of only {min(margins):.1f} in −2 elpd. "
                "Name the terms that you know to matter in `keep`, or set criterion = 'dic'.",
                "pareto k",
            )
        notes.append(text)
    return notes


def _walk(
    scope: _Scope,
    current: TermSet,
    fixed: TermSet,
    direction: str,
    score: Callable[[TermSet], float],
    progress: bool,
) -> tuple[TermSet, pd.DataFrame]:
    def row(step: int, change: str, terms: TermSet, chosen: bool) -> tuple[Any, ...]:
        formula = scope.formula(terms)
        text = formula if isinstance(formula, str) else "; ".join(formula)
        return step, change, text, score(terms), chosen

    rows = [row(0, "start", current, True)]
    while moves := list(scope.moves(current, fixed, direction)):
        step = rows[-1][0] + 1
        scores = list(tracked((score(t) for _, t in moves), len(moves), f"Step {step}", progress))
        best = moves[int(np.argmin(scores))][1]
        better = min(scores) < score(current)
        rows += [row(step, change, terms, better and terms == best) for change, terms in moves]
        if not better:
            break
        current = best
    return current, pd.DataFrame(rows, columns=["step", "change", "formula", "criterion", "chosen"])

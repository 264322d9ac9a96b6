"""Turning a survey's columns into the sample of one outcome, with the rows that have it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hbsae.arrays import Floats, Ints
from hbsae.doubts import Doubt
from hbsae.errors import DataError, SpecError, listing
from hbsae.indicators.catalogue import Indicator
from hbsae.survey.domains import Domains, Exclusions, rows_of
from hbsae.survey.outcomes import Outcome, amounts, is_binary, zero_or_one
from hbsae.survey.sample import Sample
from hbsae.survey.trials import category_notes, extra_variation_notes, yeses
from hbsae.survey.welfare import bottom_coded, equivalised, score_from_items
from hbsae.tables.formats.missing_codes import MISSING_CODES, code_doubts
from hbsae.tables.formats.table import Table, column_names


@dataclass(frozen=True, eq=False)
class Variables:
    """A survey's records and design. The options are those of `Survey`."""

    table: Table
    domains: Domains
    unmeasured: Sample  # the design, with no outcome yet
    welfare: str | None
    equivalise: Mapping[str, Any] | None
    households: Ints | None  # of the rows, if the survey names them
    bottom_code: float | None
    score: str | None
    items: Mapping[str, Sequence[str]] | None
    exclude_missing: bool
    trials: str | None
    clustered: bool  # whether the design resamples anything larger than a record

    def sample_for(self, outcome: Outcome, indicators: Mapping[str, Indicator]) -> Sample:
        kinds = indicators.values()
        if (
            any(each.of for each in kinds)
            and not self.welfare
            and (self.equivalise or self.bottom_code)
        ):
            raise SpecError("equivalise and bottom_code apply to `welfare`. Name that column.")
        sample = self.measure(
            outcome,
            need_income=any(each.uses_income for each in kinds),
            need_score=any(each.uses_score for each in kinds),
            national=any(each.national for each in kinds),
        )
        notes = [
            Doubt(note, MISSING_CODES, indicators)
            if getattr(note, "check", "") == MISSING_CODES
            else note
            for note in sample.notes
        ]
        if self.trials is not None and outcome.column and outcome.category is not None:
            notes += category_notes(self.table, outcome.column, self.trials)
        if self.trials is not None and not self.clustered:
            notes += extra_variation_notes(sample, self.table)
        sample = replace(sample, notes=notes)
        if outcome.line and any(each.kind != "headcount" for each in kinds):
            low = sample.kept & (sample.columns[outcome.line] <= 0)
            advice = "Only a headcount can have such a line: the other kinds divide by it."
            self.table.refuse(low, outcome.line, "is not positive", advice)
        if outcome.per:
            return _as_ratio(sample, outcome.per, self.table.name)
        # Horvitz-Thompson means of a 0/1 column can pass 1, so they stay amounts.
        if (
            sample.unit == "amount"
            and sample.known_sizes is None
            and is_binary(sample.income[sample.kept])
        ):
            return replace(sample, unit="fraction")
        return sample

    def measure(
        self, outcome: Outcome, need_income: bool, need_score: bool, national: bool
    ) -> Sample:
        """Return the sample of an outcome.

        `national` says that the rows outside the subpopulation matter too.
        """
        table, name, member = self.table, outcome.column, self.domains.member
        design, factor = self.unmeasured, self.unmeasured.factor
        factor = factor if factor and name == factor.factor.name else None
        # Equivalising and bottom coding are for the income, not for other variables of the survey.
        is_income = need_income and not (outcome.binary or factor) and self.welfare in (None, name)
        needed: dict[str, Floats] = {}  # by what messages call it
        income, score = design.income, None
        if need_income:
            what, income = self._outcome(outcome, is_income)
            needed[what] = income
        if need_score:
            what, score = self._score()
            needed[what] = score
        columns = {each: amounts(table, each) for each in (outcome.per, outcome.line) if each}
        if self.trials is not None and outcome.per:
            columns[outcome.per] = yeses(table, outcome.per, self.trials)
        needed |= {f"'{each}'": values for each, values in columns.items()}

        excluded = Exclusions(
            table,
            self.exclude_missing,
            design.national_weights == 0,
            list(design.notes),
            self.domains,
        )
        if not national:
            excluded.rows |= ~member
        for what, values in needed.items():
            excluded.add(np.isnan(values), f"{what} is missing")
        known = ~np.isnan(list(needed.values())).any(axis=0)
        weights = design.national_weights * known
        if not weights[member].any():
            raise DataError(f"No selected row of {table.name} has a weight and {listing(needed)}.")
        if design.known_sizes is not None and not weights[member].all():
            raise DataError(
                "With domain_sizes, rows that are left out would count as zeros. Impute them, or "
                "drop domain_sizes."
            )
        measured = [*columns, *self._ingredients(is_income, need_score)]
        if need_income and name is not None and not (outcome.binary or factor or self.trials):
            measured.insert(0, name)
            excluded.notes += _on_mean_of_codes(table, name, income)
        counted = rows_of(table, weights * (member | national) > 0)
        for column in dict.fromkeys(measured):
            excluded.notes += code_doubts(counted, column, amounts(counted, column))
        income = np.nan_to_num(income)
        if is_income and self.bottom_code is not None:
            income, notes = bottom_coded(income, weights, self.bottom_code)
            excluded.notes += notes
        return replace(
            design,
            income=income,
            score=None if score is None else np.nan_to_num(score),
            weights=weights * member,
            national_weights=weights,
            notes=excluded.notes,
            unit="fraction" if outcome.binary else "signed" if factor else "amount",
            factor=factor,
            left_out=int((weights[member] == 0).sum()),
            columns={each: np.nan_to_num(values) for each, values in columns.items()},
        )

    def _ingredients(self, of_income: bool, of_score: bool) -> list[str]:
        """Return the columns behind the household's scale, and behind the score."""
        how = (self.equivalise or {}) if of_income else {}
        names = [how[key] for key in ("age", "adults", "children") if key in how]
        if of_score and self.score is not None:
            names.append(self.score)
        elif of_score and self.items is not None:
            names += [name for each in self.items.items() for name in column_names(*each)]
        return names

    def _outcome(self, outcome: Outcome, is_income: bool) -> tuple[str, Floats]:
        """Return what messages call the outcome, and its values."""
        table, name = self.table, outcome.column
        if name is None:
            raise SpecError(
                "Name the column of incomes in `welfare`, or each indicator's own column in `of`."
            )
        if self.trials is not None and outcome.category is None:
            return f"'{name}'", yeses(table, name, self.trials)
        if outcome.binary:
            return f"'{name}'", zero_or_one(table, name, outcome.category, self.domains.member)
        if self.equivalise is None or not is_income:
            return f"'{name}'", amounts(table, name)
        income = equivalised(table, name, self.households, self.equivalise)
        return f"'{name}' or the household's composition", income

    def _score(self) -> tuple[str, Floats]:
        if self.score is not None:
            return f"'{self.score}'", self.table.non_negative(self.score, "scores")
        if self.items is None:
            raise SpecError("The indicators need the survey's `score` or `deprivation_items`.")
        return "a deprivation item", score_from_items(self.table, self.items)


def _on_mean_of_codes(table: Table, name: str, values: Floats) -> list[str]:
    """Warn if labelled codes are averaged.

    It is no error, since a scale's steps have labels too.
    """
    if (labels := table.labels_of(name)) is None:
        return []
    codes = np.unique(values[~np.isnan(values)])
    if not labels.are_categories(codes.tolist()) or is_binary(codes):
        return []
    examples = listing(map(labels.shown, codes), 4)
    return [
        f"'{name}' has labelled categories in {table.name}, {examples}, but their codes are used "
        "as amounts. For the share of one, ask for a proportion with that `category`."
    ]


def _as_ratio(sample: Sample, per: str, source: str) -> Sample:
    """Return the sample for a ratio, which is a proportion where both of its columns allow it.

    The unemployed per member of the labour force, for one, is a proportion of those members.
    """
    top, bottom = sample.income[sample.kept], sample.columns[per][sample.kept]
    if not bottom.any():
        raise DataError(
            f"The denominator '{per}' is zero in every row of {source} that counts, so there is no "
            "ratio. Check `per`."
        )
    if not (is_binary(top) and is_binary(bottom) and (top <= bottom).all()):
        return replace(sample, unit="amount")
    return replace(sample, unit="fraction", weights=sample.weights * sample.columns[per])

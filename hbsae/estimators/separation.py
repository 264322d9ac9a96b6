"""Covariates that predict a yes-or-no outcome without error, which leaves β no finite estimate."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hbsae.arrays import sums
from hbsae.components.data.records import UnitData
from hbsae.errors import DataError, listing
from hbsae.estimators.binomial import Binomials
from hbsae.tables.formats.table import factorized
from hbsae.tables.formulas.transfer import is_factor


@dataclass(frozen=True)
class Separation:
    """The `terms` whose coefficients run to infinity, and any `categories` that alone cause it."""

    subject: str
    terms: list[str]
    categories: list[str]  # each with what its records have in common

    @classmethod
    def of(cls, data: UnitData) -> Self | None:
        design, y = data.design, data.responses[0].values
        cells = Binomials.of(data.layout, y)
        unexplained = cells.separated_cells[cells.cell]
        if not unexplained.any():
            return None
        sway = np.abs(cells.without_effects()[1]) * np.ptp(cells.design, axis=0)
        terms, categories = np.array(design.terms)[sway > 0.1 * sway.max()].tolist(), []
        for variable, values in design.variables.items():
            codes, labels = factorized(values)
            if not (is_factor(design, variable) or len(labels) == 2):
                continue
            counts, yeses = np.bincount(codes), sums(codes, y)
            for j in np.flatnonzero((yeses == 0) | (yeses == counts)):
                answer, name = "yes" if yeses[j] else "no", design.formula.column(variable)
                categories.append(f"{name} = {labels[j]} (all {counts[j]:,} records say {answer})")
                unexplained = unexplained & (codes != j)
        subject = f"'{data.responses[0].name}' in {data.table.name}"
        return cls(subject, terms, [] if unexplained.any() else sorted(categories))

    @property
    def error(self) -> DataError:
        if self.categories:
            return DataError(
                f"{self._cause}, so maximum likelihood has no finite coefficients. Use method = "
                "'hb', or merge such a category with another."
            )
        return DataError(
            f"{self.subject} is completely separated by {listing(self.terms)}: some values predict "
            "it without error, so the coefficients are infinite. Coarsen or drop the term."
        )

    @property
    def note(self) -> str:
        return f"{self._cause}. The prior decides how near to that the estimates come."

    @property
    def _cause(self) -> str:
        return f"{self.subject} does not vary where {listing(self.categories)}"

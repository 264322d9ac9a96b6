"""Design matrices, and the checks that their coefficients can be estimated."""

import ast
import gc
import math
import re
import threading
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints, Mask
from hbsae.errors import DataError, SpecError, listing
from hbsae.limits import MAX_TERMS, check_memory
from hbsae.tables.formats.table import MARKED_NUMBER, Table, factorized, is_missing
from hbsae.tables.formats.value_labels import ValueLabels
from hbsae.tables.formulas.formula import Formula
from hbsae.tables.formulas.wide_designs import qr
from hbsae.tables.ids.areas import id_key, integers_or_text

_FILTERING = threading.Lock()  # all threads share the filters of warnings
_MANY_ROWS = 100_000
_uncollected = 0  # rows that were evaluated since garbage was last collected
_COLLINEAR = 1e-7
_MOST_CLASSES = 12  # more labels of the form 12 kg than this are measurements


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """The matrix (row, term) of a formula, and what is needed to evaluate it again."""

    formula: Formula
    terms: tuple[str, ...]
    matrix: Floats
    variables: pd.DataFrame
    spec: Any
    value_labels: Mapping[str, ValueLabels] = field(default_factory=dict)  # by variable

    def shifted(self, covariate: str, by: Floats) -> Floats:
        """Return the matrix with a covariate moved."""
        variables = self.variables.copy()
        for variable, uses in self.formula.uses.items():
            if self.formula.column(variable) != covariate:
                continue
            if "factor" in uses or not pd.api.types.is_numeric_dtype(variables[variable]):
                raise SpecError(
                    f"'{covariate}' is a factor, so it cannot have a sampling variance. "
                    "Remove it from covariate_variance."
                )
            variables[variable] = variables[variable] + by
        try:
            return evaluate_on(self, variables)
        except DataError:  # a spline, beyond its last knot
            return np.full_like(self.matrix, np.nan)


def design_matrix(formula: Formula, table: Table) -> DesignMatrix:
    table = table.without_blanks()
    variables = pd.DataFrame(
        {
            variable: _covariate(table, formula.column(variable), uses)
            for variable, uses in formula.uses.items()
        },
        index=table.frame.index,
    )
    _check_width(formula, variables, table.name)
    evaluated = _evaluate(formula, formula.terms, variables)
    terms = tuple(formula.restore_names(str(name)) for name in evaluated.columns)
    matrix = evaluated.to_numpy(float)
    refuse_undefined(terms, matrix, table)
    labels = {v: each for v in variables if (each := table.labels_of(formula.column(v)))}
    return DesignMatrix(formula, terms, matrix, variables, evaluated.model_spec, labels)


def _check_width(formula: Formula, variables: pd.DataFrame, name: str) -> None:
    """Refuse a matrix too wide to make: an id that is used as a factor would fill the memory."""
    levels = variables.nunique()

    def columns(factor: Any) -> int:
        if factor.eval_method.value != "python":
            categorical = factor.expr in variables and variables[factor.expr].dtype == "category"
            return levels[factor.expr] - 1 if categorical else 1
        count = 1
        for call in ast.walk(ast.parse(factor.expr.strip())):
            function = getattr(getattr(call, "func", None), "id", "")
            if isinstance(call, ast.Call) and function in ("poly", "bs"):
                sizes = (
                    getattr(size, "value", 1)
                    for size in [*call.args[1:], *(k.value for k in call.keywords)]
                )
                count *= max(size for size in sizes if isinstance(size, int))
            elif isinstance(call, ast.Call) and function == "C":
                nodes = list(ast.walk(call.args[0]))
                if not any(isinstance(node, ast.Compare) for node in nodes):
                    count *= max(levels.get(getattr(node, "id", ""), 2) for node in nodes) - 1
        return count

    widths = {str(term): math.prod(int(columns(f)) for f in term.factors) for term in formula.terms}
    if (total := sum(widths.values())) > MAX_TERMS:
        widest = formula.restore_names(max(widths, key=widths.__getitem__))
        raise DataError(
            f"The formula makes {total:,} columns from {name}, and the limit is {MAX_TERMS}. Most "
            f"come from {widest}: if that is an id or a measurement, it should not be a factor."
        )
    check_memory(32.0 * total * len(variables), "The design matrix", "Simplify the formula.")


def evaluate_on(design: DesignMatrix, variables: pd.DataFrame) -> Floats:
    """Return the matrix for other rows; scale() and the like keep their fitted state."""
    return _evaluate(design.formula, design.spec, variables).to_numpy(float)


def refuse_undefined(
    terms: tuple[str, ...], matrix: Floats, table: Table, rows: Ints | slice = slice(None)
) -> None:
    """Refuse terms that are not finite. `rows` gives the matrix's row for each of the table's."""
    for term, undefined in zip(terms, ~np.isfinite(matrix.T), strict=True):
        if undefined.any():
            raise DataError(
                f"The term {term} is undefined in {table.where(undefined[rows])} of {table.name}. "
                "Look for the log or root of a value that is not positive, or a division by zero."
            )


def _collect_after(rows: int) -> None:
    """Free formulaic's copies of the columns, which it leaves in reference cycles.

    Those of a whole census would pile up before Python looked for them.
    """
    global _uncollected
    _uncollected += rows
    if _uncollected >= _MANY_ROWS:
        gc.collect(1)
        _uncollected = 0


def _evaluate(formula: Formula, terms: Any, variables: pd.DataFrame) -> Any:
    from formulaic.errors import DataMismatchWarning
    from formulaic.transforms import TRANSFORMS

    context = {name: TRANSFORMS[kind] for name, kind in formula.repeated_transforms.items()}
    # Missing values were refused before, and undefined results are refused after.
    options = {} if hasattr(terms, "na_action") else {"na_action": "ignore"}
    try:
        with _FILTERING, np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            # formulaic would only warn, and encode an unseen category as the reference level.
            warnings.simplefilter("error", DataMismatchWarning)
            evaluated = terms.get_model_matrix(variables, context=context, **options)
            _collect_after(len(variables))
            return evaluated
    except DataMismatchWarning as error:
        levels = re.search(r"\{.*\}", str(error))
        raise DataError(
            f"A factor in '{formula.text}' has categories {levels[0] if levels else ''} that the "
            "survey lacks, so their effect cannot be estimated. Merge them with others."
        ) from None
    except Exception as error:  # whatever the transforms raise on this user's columns
        reason = formula.restore_names(str(error)).partition("\n")[0].rstrip(".")
        raise DataError(f"Cannot evaluate the formula '{formula.text}': {reason}.") from None


def present_column(table: Table, name: str, *, na_is_category: bool = False) -> pd.Series:
    column = table.column(name)
    table.without_blanks().refuse_error_cells(name)
    missing = is_missing(column)
    advice = "A covariate must be known everywhere: fill it in, or take it out of the formula."
    if missing.any() and (named := (column.astype(str).str.strip() == "NA").to_numpy(bool)).any():
        missing = missing & ~(named & na_is_category)
        if not na_is_category:
            advice += (
                " If NA is a category, set the file's missing = [], or make the column categorical."
            )
    table.refuse(missing, name, "is missing", advice)
    return column


def _can_have_category_na(column: pd.Series) -> bool:
    """Return whether NA may be a category, and not the blank that R writes so.

    It may in a categorical, or among codes such as EU and AS.
    """
    if pd.api.types.is_numeric_dtype(column):
        return False
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    labels = factorized(column)[1].astype(str).str.strip()
    labels = labels[~is_missing(labels)]
    answers = labels.isin(["NO", "SI", "JA"]).sum() >= len(labels) / 2
    codes = labels.str.fullmatch(r"[A-Z]{2,5}").all() and (labels.str.len() == 2).any()
    return bool(codes and not answers)


def _covariate(table: Table, name: str, uses: set[str]) -> pd.Series:
    as_category = "number" not in uses and _can_have_category_na(table.column(name))
    column = present_column(table, name, na_is_category=as_category)
    if (labels := table.labels_of(name)) and "compared" in uses and "number" not in uses:
        column = column.map(lambda code: labels.labels.get(code, id_key(code)))
    if column.nunique() == 1:
        raise DataError(
            f"The covariate '{name}' is constant in {table.name}, so it explains nothing. "
            "Take it out of the formula."
        )
    numeric = pd.api.types.is_numeric_dtype(column)
    if "number" in uses or ("bare" in uses and (numeric or _meant_as_numbers(column))):
        advice = "" if "number" in uses else f" If it is a factor, write C({name})."
        numbers = pd.Series(table.numbers(name, advice), index=column.index)
        whole = "factor" in uses and (numbers % 1 == 0).all()
        return numbers.astype("int64") if whole else numbers
    if numeric and "compared" in uses:
        raise DataError(
            f"The formula compares '{name}', which holds numbers, with a text. Write a number, "
            "without quotes."
        )
    return _as_factor(column, ordered="compared" in uses)


def _meant_as_numbers(column: pd.Series) -> bool:
    """Return whether a text column is really numeric, so that a typo must not make it a factor."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    counts = column.astype(str).value_counts()
    number_like = counts.index.str.fullmatch(r"\s*[-+]?[\d.,][\d.,' ]*([eE][-+]?\d+)?%?\s*")
    marked = counts.index.str.strip().str.fullmatch(MARKED_NUMBER)
    decimals = counts.index[marked].str.contains(r"\d[.,]\d").sum() > marked.sum() / 2
    measured = marked.sum() > counts.sum() / 4 and (decimals or marked.sum() > _MOST_CLASSES)
    # A unit or a flag is one of a few, whereas the names in '1 North', '2 South' all differ.
    endings = counts.index[marked].str.replace(r".*\d", "", regex=True).nunique()
    if measured and (decimals or endings <= marked.sum() / 2):
        number_like = number_like | marked
    return bool(counts[number_like].sum() > counts.sum() / 2)


def _as_factor(column: pd.Series, *, ordered: bool) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    column = integers_or_text(column)
    if not pd.api.types.is_integer_dtype(column):
        column = column.map({level: id_key(level) for level in column.unique()})
    return column if ordered else column.astype("category")


def check_estimable(design: DesignMatrix, rows: Mask, among: str) -> None:
    """Refuse a design whose `rows` do not determine every coefficient."""
    matrix = design.matrix[rows]
    norms = np.linalg.norm(matrix, axis=0)
    if empty := [term for term, norm in zip(design.terms, norms, strict=True) if norm == 0]:
        raise DataError(
            f"The effect of {listing(empty)} cannot be estimated: it is zero in all {among}. "
            "Merge that category with another, or take the term out of the formula."
        )
    triangle = qr(matrix / norms)[1]
    dependent = np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR)
    if len(dependent):
        j = dependent[0]
        weights = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        partners = [design.terms[i] for i in np.flatnonzero(np.abs(weights) > 1e-6)]
        relation = (
            "constant" if partners == ["Intercept"] else f"collinear with {listing(partners)}"
        )
        raise DataError(
            f"The term {design.terms[j]} is {relation} among the {among}, so its effect cannot "
            "be estimated. Take it out of the formula; for a factor, check that every category "
            "has data."
        )

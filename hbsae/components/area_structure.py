"""From an area-level model's data and options to its effects."""

import re

import numpy as np

from hbsae.arrays import Ints, Mask
from hbsae.components.covariance_prior import TYPICAL_SD, CovariancePrior
from hbsae.components.data.areas import AreaData
from hbsae.components.data.classifications import Levels, check_beyond_design, classified
from hbsae.components.effects.area_effects import AreaEffects
from hbsae.components.effects.effect import Effect
from hbsae.components.effects.from_formula import FormulaEffects
from hbsae.components.effects.from_structure import DEVIATION, TREND, Panel
from hbsae.components.effects.matern import FIELD, Matern
from hbsae.components.effects.rows import AREA, Axis, Rows
from hbsae.components.options import LinkingOptions, Structure
from hbsae.components.priors import ScaledPriors
from hbsae.components.regression import Regression
from hbsae.errors import DataError, SpecError
from hbsae.limits import (
    MAX_CELLS_OF_PLACE,
    MAX_CELLS_ON_MAP,
    PAIR_BYTES,
    PAIR_BYTES_ON_MAP,
    check_memory,
)
from hbsae.tables.formulas.formula import Formula
from hbsae.tables.ids.areas import Areas

_TAKEN = ("area", "unit", "raw", "effect", "prior", "other", FIELD)  # by other variables' names


def effects_of(
    data: AreaData,
    regression: Regression,
    used: Mask,
    priors: ScaledPriors,
    *,
    structure: Structure,
    linking: LinkingOptions,
    under_exp: bool,
) -> tuple[Rows, AreaEffects, tuple[Effect, ...], list[str]]:
    """Return the areas as rows, their own effects, those that they share, and warnings."""
    areas, sampled = data.direct.areas, np.asarray(used.any(axis=1))
    formulas = [design.formula for design in data.designs]
    if areas.time is not None:
        _check_cells(areas, used.shape[1], on_map=structure.neighbours is not None)
    _check_exact(formulas, regression)

    def prior_of(name: str, included: Mask) -> CovariancePrior:
        scale = priors.asked.area_scale(priors.spread)[included]
        dim = "indicator" if included.all() else f"{name}_indicator"
        return CovariancePrior(name, priors.asked.area_effects, scale, False, dim)

    # The default prior of Σ allows for the typical size of the multipliers.
    z = data.multipliers(linking.effect_scale)
    scale = priors.asked.area_scale(priors.spread / np.median(z[sampled]))
    correlated = linking.correlated and used.shape[1] > 1
    prior = CovariancePrior(AREA, priors.asked.area_effects, scale, correlated)
    panel, notes = Panel.of(structure, areas, sampled, whole_graph=False)
    own = panel.area_effects(prior, z, under_exp=under_exp)

    levels = _classifications(data, used, own)
    codes = {AREA: np.arange(len(areas))} | own.level
    codes |= {name: each.codes for name, each in levels.items()}
    of_slopes = [design.matrix for design in data.slope_designs.values()]
    covariates = np.hstack([np.empty((len(areas), 0)), *of_slopes])
    rows = Rows(regression.design, covariates, codes, points=data.points)
    shared = FormulaEffects(
        formulas=formulas,
        terms=regression.terms,
        rows=rows,
        used=used,
        levels=levels,
        areas=Axis(AREA, areas.labels.tolist(), AREA),
        slope_designs=data.slope_designs,
        prior_of=prior_of,
        source=data.table.name,
        correlated=linking.correlated,
        at_knots=True,
    ).effects()
    if (included := panel.with_trend(formulas)).any():
        shared.append(panel.trend(prior_of(TREND, included), included))
    if data.points is not None:
        of_field = CovariancePrior(FIELD, "exponential", TYPICAL_SD * priors.yardstick, False)
        shared.append(Matern.of(data.points, of_field, data.table.name))
    return rows, own, tuple(shared), notes


def _classifications(data: AreaData, used: Mask, own: AreaEffects) -> dict[str, Levels]:
    """Return each classification of any formula, under a name that can be a variable's."""
    taken = list(_TAKEN)
    if not own.by_area:
        taken.append("normal")
    if data.direct.areas.time is not None:
        taken += [DEVIATION, TREND]
    found: dict[str, Levels] = {}
    for columns in dict.fromkeys(c for each in data.designs for c in each.formula.classifications):
        levels = classified(data.table, columns)
        for design, rows in zip(data.designs, used.T, strict=True):
            for term, independent in design.formula.intercept_terms(columns).items():
                if independent:
                    _check_shared(term, levels.codes[rows])
                check_beyond_design(term, levels.codes[rows], design.matrix[rows])
        name = re.sub(r"\W", "_", "_".join(columns))
        while name in (*taken, *found):
            name += "_group"
        found[name] = levels
    return found


def _check_shared(term: str, codes: Ints) -> None:
    if np.bincount(codes).max() == 1:
        raise DataError(
            f"No group of {term} has two areas with data, so its effects cannot be told from "
            "the area effects, which the model adds by itself. Remove it, or use larger groups."
        )


def _check_exact(formulas: list[Formula], regression: Regression) -> None:
    """Refuse a covariate with error in a curve, since only a slope can carry the error."""
    for term in (each for formula in formulas for each in formula.smooths):
        if term in regression.terms and regression.noise[..., regression.terms.index(term)].any():
            raise SpecError(
                f"s({term}) cannot allow for the error that `covariate_variance` gives its "
                f"covariate. For a curve that can, write {term} + I({term}**2)."
            )


def _check_cells(areas: Areas, indicators: int, *, on_map: bool) -> None:
    """Refuse too many periods, since some of a fit's arrays hold every pair of a place's."""
    places, periods = len(areas.places[1]), len(areas.periods)
    most = (MAX_CELLS_ON_MAP if on_map else MAX_CELLS_OF_PLACE) // indicators
    if periods > most:
        model = "a model with neighbours" if on_map else "a model"
        raise DataError(
            f"'{areas.time}' has {periods:,} periods, and with {indicators} indicator(s) {model} "
            f"takes at most {most:,}. Use longer periods, or the latest ones."
        )
    needed = (PAIR_BYTES_ON_MAP if on_map else PAIR_BYTES) * places * (periods * indicators) ** 2
    advice = "Use longer periods or the latest ones, or fit each region apart."
    check_memory(needed, f"Sampling {places:,} areas in {periods:,} periods", advice)

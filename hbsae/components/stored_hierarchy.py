"""An area-level model's arrays in a saved file. docs/outputs.md describes them."""

from typing import Any

import numpy as np

from hbsae.components.area_transforms import TRANSFORMS
from hbsae.components.effects.area_effects import AreaEffects
from hbsae.components.effects.older_formats import effects_before_format_6
from hbsae.components.effects.rows import Rows
from hbsae.components.effects.saving import get_effects, put_effects
from hbsae.components.finite_population import FinitePopulation
from hbsae.components.hierarchy import Hierarchy

# Importing a likelihood is what makes it known.
from hbsae.components.likelihoods import beta, binomial, multinomial, normal, poisson  # noqa: F401
from hbsae.components.likelihoods.likelihood import LIKELIHOODS
from hbsae.components.likelihoods.shared_errors import SharedErrors
from hbsae.components.links import LINKS
from hbsae.components.regression import Regression
from hbsae.results.storage import Stored, get_direct, put_direct, saved_class
from hbsae.tables.estimates.direct_table import DirectTable

_POINTS_DIMS = {"points": "area coordinate"}
_PANEL_DIMS = {"place": "area", "period": "area"}
_REGRESSION_DIMS = {
    "included": "term indicator",
    "design": "area term",
    "noise": "area noisy_covariate term",
}


def put_hierarchy(stored: Stored, direct: DirectTable, hierarchy: Hierarchy) -> None:
    sampling, regression, own = hierarchy.sampling, hierarchy.regression, hierarchy.area_effects
    put_direct(stored, direct.only(list(range(hierarchy.count))))
    if hierarchy.count < len(direct.indicators):
        # The last of a full set of shares has no dimension here.
        put_direct(reported := Stored(), direct)
        stored.nest("reported", reported)
    if hierarchy.errors is not None:
        stored.put_fields("constant_data", hierarchy.errors, SharedErrors.dims, "shared_error_")
    if hierarchy.finite is not None:
        stored.put_fields("constant_data", hierarchy.finite, FinitePopulation.dims, "finite_")
    if hierarchy.transform is not None:
        stored.meta["area_transform"] = hierarchy.transform.name
    stored.meta |= {
        "sampling": sampling.name,
        "link": hierarchy.link.name,
        "terms": regression.terms,
        "own_effects": len(own.effects),
        "classifications": list(hierarchy.rows.level),
    }
    stored.coords["term"] = list(regression.terms)
    stored.put_fields("constant_data", sampling, sampling.dims, "sampling_")
    stored.put_fields("constant_data", regression, _REGRESSION_DIMS)
    stored.put_fields("constant_data", own, _PANEL_DIMS, "index_of_")
    stored.put("constant_data", "effect_scale", "area", own.multiplier)
    if own.field is not None:
        stored.put("constant_data", "neighbours", "edge end", own.field.edges)
    levels = np.column_stack(list(hierarchy.rows.level.values()))
    stored.put("constant_data", "levels", "area classification", levels)
    stored.put("constant_data", "covariates", "area further_covariate", hierarchy.rows.covariates)
    stored.put_fields("constant_data", hierarchy.rows, _POINTS_DIMS)
    put_effects(stored, [*own.effects, *hierarchy.shared])


def get_hierarchy(stored: Stored) -> tuple[DirectTable, Hierarchy]:
    meta, direct = stored.meta, get_direct(stored)

    def constants(names: Any, prefix: str = "") -> dict[str, Any]:
        return stored.get_fields("constant_data", names, prefix)

    regression = Regression(tuple(meta["terms"]), **constants(_REGRESSION_DIMS))
    if "effects" in meta:
        effects: Any = get_effects(stored)
        count, shared = meta["own_effects"], effects[meta["own_effects"] :]
        multiplier = stored.get("constant_data", "effect_scale")
        own = AreaEffects(
            effects[:count], multiplier=multiplier, **constants(_PANEL_DIMS, "index_of_")
        )
        codes = stored.get("constant_data", "levels").T
        level = dict(zip(meta["classifications"], codes, strict=True))
        covariates = stored.get("constant_data", "covariates")
        rows = Rows(regression.design, covariates, level, **constants(_POINTS_DIMS))
    else:
        rows, own, shared = effects_before_format_6(stored, regression.design, direct)
    likelihood = saved_class(LIKELIHOODS, meta["sampling"], "a likelihood")
    errors = constants(SharedErrors.dims, "shared_error_")
    finite = constants(FinitePopulation.dims, "finite_")
    transform = meta.get("area_transform")
    hierarchy = Hierarchy(
        sampling=likelihood(**constants(likelihood.dims, "sampling_")),
        link=saved_class(LINKS, meta["link"], "a link")(direct.whole),
        regression=regression,
        rows=rows,
        area_effects=own,
        shared=shared,
        errors=SharedErrors(**errors) if errors else None,
        transform=TRANSFORMS[transform](direct.whole) if transform else None,
        finite=FinitePopulation(**finite) if finite else None,
    )
    return get_direct(stored.nested("reported")) if "reported" in meta else direct, hierarchy

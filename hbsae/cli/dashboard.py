"""`[factor] dashboard = true`: a model for each item, and their composites."""

import warnings
from typing import TYPE_CHECKING, Any

import hbsae
from hbsae.cli.spec import Spec
from hbsae.errors import HbsaeWarning, SpecError, about
from hbsae.parallel import Workers
from hbsae.results.composites import Dashboard, dashboard
from hbsae.results.result import Result

if TYPE_CHECKING:
    from hbsae.cli.analysis import Analysis

_SHARED = ("covariates", "covariate_area", "cluster_means")


def item_models(spec: Spec, keywords: dict[str, Any]) -> dict[str, Any]:
    """With the covariates of the factor's own model, whose `keywords` are given."""
    if spec.factor is None or not spec.factor.dashboard:
        return {}
    left, _, right = str(keywords.get("formula")).partition("~")
    suitable = (
        spec.model and spec.model.kind == "nested-error" and spec.model.method in ("hb", "eb")
    )
    if not suitable or left.strip(" `") != spec.factor.name or len(spec.indicators or ()) > 1:
        raise SpecError(
            "dashboard = true needs a nested-error model of the factor, by method 'hb' or 'eb', "
            "with one indicator."
        )
    survey, models = keywords["survey"], {}
    factor, shared = survey.factor.factor, {k: v for k, v in keywords.items() if k in _SHARED}
    for item in factor.items:
        with about(item), warnings.catch_warnings():
            warnings.simplefilter("ignore", HbsaeWarning)  # the factor's model has given them
            build = hbsae.LogisticMixed if item in factor.binary else hbsae.NestedError
            models[item] = build(f"`{item}` ~ {right}", survey, **shared)
    return models


def fit_dashboard(analysis: "Analysis", factor: Result, workers: Workers) -> Dashboard | None:
    items, settings = {}, analysis.spec.sampler.keywords()
    for name, model in analysis.items.items():
        with about(name):
            fit = model.fit(method=factor.method, seed=analysis.seed, **settings)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", HbsaeWarning)  # as for the factor's prediction
                items[name] = fit.predict(analysis.population, bootstrap=0, workers=workers)
    return dashboard(items, factor=factor) if items else None

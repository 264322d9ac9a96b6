"""What each method of each model supports.

The refusals, the warnings of unused options, `hbsae check` and the manual all read `FEATURES`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum

from hbsae.census.generating.options import Effort
from hbsae.components.options import LinkingOptions, Parts, SamplingOptions, Structure
from hbsae.components.priors import Priors
from hbsae.errors import SpecError, check_choice, listing
from hbsae.estimators.eblup.spatial import SPATIAL_ESTIMATORS
from hbsae.estimators.options import Estimation
from hbsae.tables.formulas.formula import Formula

NORMAL_NORMAL, LOGISTIC_NORMAL, POISSON = "NormalNormal", "LogisticNormal", "Poisson"
NESTED_ERROR, LOGISTIC_MIXED = "NestedError", "LogisticMixed"
AREA_LEVEL = (NORMAL_NORMAL, LOGISTIC_NORMAL, POISSON)
UNIT_LEVEL = (NESTED_ERROR, LOGISTIC_MIXED)

_HB, _EB = ("hb",), ("eb", "fast-eb")
_ALL = ("hb", "eb", "fast-eb", "ell")
METHODS = {
    NORMAL_NORMAL: ("hb", "eb"),
    LOGISTIC_NORMAL: _HB,
    POISSON: _HB,
    NESTED_ERROR: _ALL,
    LOGISTIC_MIXED: ("hb", "eb"),
}
_HB_OF_AREAS: dict[str, tuple[str, ...]] = dict.fromkeys(AREA_LEVEL, _HB)
_HB_OF_UNITS: dict[str, tuple[str, ...]] = dict.fromkeys(UNIT_LEVEL, _HB)
_HB_OF_ALL = _HB_OF_AREAS | _HB_OF_UNITS

_NO_EBLUP = (
    "method = 'eb' is the Fay-Herriot EBLUP, for the Normal-Normal model of one indicator. Fit one "
    "indicator at a time with that model, or use method = 'hb'."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Demands:
    """What one model asks of a method. The options of the other level keep their defaults."""

    model: str
    formulas: Sequence[Formula]
    structure: Structure
    priors: Priors
    estimator: str
    from_survey: bool = False
    sampling: SamplingOptions = field(default_factory=SamplingOptions)
    linking: LinkingOptions = field(default_factory=LinkingOptions)
    parts: Parts = field(default_factory=Parts)
    estimation: Estimation = field(default_factory=Estimation)
    effort: Effort = field(default_factory=Effort)
    variance_has_covariates: bool = False
    common_error: bool = False
    coordinates: bool = False


class Support(Enum):
    """What a method does with a feature, in the manual's words."""

    USED = "yes"
    IGNORED = "unused"
    REFUSED = "no"


@dataclass(frozen=True, eq=False)
class Feature:
    """A row of the table. `used_by` gives the methods that use it, for each model that can ask.

    The other methods refuse it, but for those that it is `ignored_by`, which warn. Where the usual
    message would not help, a model has its own in `refusals` or `warnings`.
    """

    name: str  # in messages
    asked: Callable[[Demands], object]
    used_by: Mapping[str, tuple[str, ...]]
    ignored_by: tuple[str, ...] = ()
    with_flat_prior: bool = False  # whether HB also uses it under the flat-ratio prior
    refusals: Mapping[str, str] = field(default_factory=dict)
    warnings: Mapping[str, str] = field(default_factory=dict)
    heading: str | None = None  # in the manual, where that is not the name as code

    def support(self, model: str, method: str) -> Support:
        if method in self.used_by[model]:
            return Support.USED
        return Support.IGNORED if method in self.ignored_by else Support.REFUSED


FEATURES = (
    Feature(
        "several indicators",
        lambda d: sum(len(each.responses) for each in d.formulas) > 1,
        _HB_OF_AREAS,
        refusals={NORMAL_NORMAL: _NO_EBLUP},
        heading="Several indicators",
    ),
    Feature(
        "a survey's estimates",
        lambda d: d.from_survey,
        {NORMAL_NORMAL: _ALL, LOGISTIC_NORMAL: _HB, POISSON: ()},
        refusals={
            POISSON: "The Poisson model is for a table of complete counts. For a survey's "
            "estimates, use the Normal-Normal or the Logistic-Normal model."
        },
        heading="The result of `Survey.direct`",
    ),
    Feature(
        "sampling",
        lambda d: d.sampling.sampling != "normal",
        {NORMAL_NORMAL: (), LOGISTIC_NORMAL: _HB},
        refusals={
            NORMAL_NORMAL: "The Normal-Normal model cannot have sampling = "
            "'{demands.sampling.sampling}'. For rates, use the Logistic-Normal model."
        },
        heading='`sampling="multinomial"` or `"beta"`',
    ),
    Feature(
        "transform",
        lambda d: d.sampling.transform != "none",
        {NORMAL_NORMAL: _ALL, LOGISTIC_NORMAL: ()},
        refusals={
            LOGISTIC_NORMAL: "transform is for the Normal-Normal model. The Logistic-Normal model "
            "already works on the scale of log-odds."
        },
    ),
    Feature("covariate_variance", lambda d: d.linking.covariate_variance, _HB_OF_AREAS),
    Feature(
        "robust",
        lambda d: d.estimation.robust,
        {NESTED_ERROR: _EB},
        refusals={NESTED_ERROR: "robust needs method = 'eb' or 'fast-eb'."},
    ),
    Feature("area_scales", lambda d: d.parts.area_scales, {NESTED_ERROR: _HB}),
    Feature("contextual", lambda d: d.parts.contextual, _HB_OF_UNITS),
    Feature("weighted", lambda d: d.parts.weighted, {NESTED_ERROR: _ALL, LOGISTIC_MIXED: _HB}),
    Feature(
        "errors = 'mixture'",
        lambda d: d.parts.errors == "mixture",
        {NESTED_ERROR: _HB},
        heading='`errors="mixture"`',
    ),
    Feature("(1 | group)", lambda d: any(each.groups for each in d.formulas), _HB_OF_ALL),
    Feature("(1 + x | group)", lambda d: any(each.slopes for each in d.formulas), _HB_OF_ALL),
    Feature("rw(group)", lambda d: any(each.walks for each in d.formulas), _HB_OF_ALL),
    Feature("s(x)", lambda d: any(each.smooths for each in d.formulas), _HB_OF_ALL),
    Feature(
        "neighbours",
        lambda d: d.structure.neighbours is not None,
        _HB_OF_ALL | {NORMAL_NORMAL: _ALL},
    ),
    Feature("coordinates", lambda d: d.coordinates, _HB_OF_ALL),
    Feature("time", lambda d: d.structure.time is not None, _HB_OF_ALL),
    Feature(
        "heavy-tailed effects",
        lambda d: d.structure.effects != "normal",
        _HB_OF_ALL,
        heading='`effects="heavy-tailed"`',
    ),
    Feature(
        "cluster_effects",
        lambda d: d.parts.cluster_effects,
        {NESTED_ERROR: _HB + _EB, LOGISTIC_MIXED: _HB},
        refusals={
            NESTED_ERROR: "ELL always has cluster effects, and no area effect. Leave out "
            "cluster_effects, or use method = 'hb' or 'eb' to have both."
        },
    ),
    Feature(
        "cluster_effects",
        lambda d: d.parts.cluster_effects and (d.parts.weighted or d.estimation.robust),
        _HB_OF_UNITS,
        refusals={
            NESTED_ERROR: "Method '{method}' cannot use cluster_effects together with weighted or "
            "robust. Use method = 'hb', with errors = 'mixture' against outliers."
        },
        heading="`cluster_effects` with `weighted`, or under EB with `robust`",
    ),
    Feature(
        "common_error",
        lambda d: d.common_error,
        dict.fromkeys((NORMAL_NORMAL, LOGISTIC_NORMAL, *UNIT_LEVEL), _HB),
        with_flat_prior=True,
    ),
    Feature(
        "priors",
        lambda d: d.priors != Priors(),
        _HB_OF_ALL,
        ignored_by=_ALL,
        with_flat_prior=True,
        warnings={NORMAL_NORMAL: "The priors are not used by method = 'eb'."},
    ),
    Feature(
        "estimator",
        lambda d: d.estimator != "reml",
        {NORMAL_NORMAL: _EB, LOGISTIC_NORMAL: (), NESTED_ERROR: _EB},
        ignored_by=_ALL,
        warnings={LOGISTIC_NORMAL: "The Logistic-Normal model does not use estimator."},
    ),
    Feature(
        "estimator",
        lambda d: d.structure.neighbours is not None and d.estimator not in SPATIAL_ESTIMATORS,
        {NORMAL_NORMAL: ()},
        ignored_by=_HB,
        refusals={
            NORMAL_NORMAL: "With neighbours: estimator cannot be '{demands.estimator}'. Use "
            "'reml' or 'ml'."
        },
        heading='`estimator="moments"` with `neighbours`',
    ),
    Feature(
        "bootstrap",
        lambda d: d.effort.bootstrap is not None,
        dict.fromkeys(UNIT_LEVEL, _EB),
        ignored_by=_ALL,
    ),
    Feature(
        "subsample",
        lambda d: d.effort.subsample is not None,
        {NESTED_ERROR: ("fast-eb",)},
        ignored_by=_ALL,
    ),
    Feature(
        "errors",
        lambda d: d.parts.errors in ("t", "empirical"),
        {NESTED_ERROR: ("ell",)},
        ignored_by=_ALL,
        heading='`errors="t"` or `"empirical"`',
    ),
    Feature(
        "variance_formula",
        lambda d: d.parts.variance_formula is not None,
        {NESTED_ERROR: ("hb", "ell")},
        ignored_by=_ALL,
    ),
    Feature(
        "by_stratum",
        lambda d: d.estimation.by_stratum is not None,
        {NESTED_ERROR: ("ell",)},
        ignored_by=_ALL,
    ),
)


def check_model(demands: Demands) -> None:
    """Refuse what no method of the model can fit."""
    methods = METHODS[demands.model]
    refused = [
        feature
        for feature in _asked(demands)
        if all(feature.support(demands.model, each) is Support.REFUSED for each in methods)
    ]
    if refused:
        raise _refusal(demands, methods[0], refused)


def check_method(demands: Demands, method: str) -> None:
    """Refuse a method that cannot fit the model."""
    if demands.model in AREA_LEVEL:
        check_choice("method", method, METHODS[NORMAL_NORMAL])
        if method not in METHODS[demands.model]:
            raise SpecError(_NO_EBLUP)
    check_choice("method", method, METHODS[demands.model])
    if refused := _asked_with(demands, method, Support.REFUSED):
        raise _refusal(demands, method, refused)
    if method == "hb" and demands.priors.area_effects == "flat-ratio":
        _check_flat_prior(demands)


def unused_notes(demands: Demands, method: str) -> list[str]:
    """Return the warnings on options that are set, and that the method does not use."""
    ignored, model = _asked_with(demands, method, Support.IGNORED), demands.model
    notes = [each.warnings[model] for each in ignored if model in each.warnings]
    if usual := [each for each in ignored if model not in each.warnings]:
        notes.append(f"method = '{method}' does not use {_names(usual)}.")
    return notes


def manual_table(models: Sequence[str]) -> str:
    """Return the columns of some `models` as a Markdown table, as the manual prints it."""
    columns = [(model, method) for model in models for method in METHODS[model]]
    headings = [f"`{model}` {method}" for model, method in columns]
    with_flat_prior = NESTED_ERROR in models
    if with_flat_prior:
        headings.append(f"`{NESTED_ERROR}` hb, flat-ratio prior")
    rows = [["", *headings]]
    for feature in FEATURES:
        if not any(model in feature.used_by for model in models):
            continue
        cells = [_cell(feature, model, method) for model, method in columns]
        if with_flat_prior:
            refused = _needs_proper_prior(feature)
            cells.append(Support.REFUSED.value if refused else _cell(feature, NESTED_ERROR, "hb"))
        rows.append([(feature.heading or f"`{feature.name}`").replace("|", r"\|"), *cells])
    first, *others = (f"| {' | '.join(row)} |" for row in rows)
    return "\n".join([first, "|---" * len(rows[0]) + "|", *others])


def _cell(feature: Feature, model: str, method: str) -> str:
    return feature.support(model, method).value if model in feature.used_by else ""


def _asked(demands: Demands) -> list[Feature]:
    return [each for each in FEATURES if demands.model in each.used_by and each.asked(demands)]


def _asked_with(demands: Demands, method: str, support: Support) -> list[Feature]:
    return [each for each in _asked(demands) if each.support(demands.model, method) is support]


def _names(features: list[Feature]) -> str:
    return listing(dict.fromkeys(each.name for each in features))


def _refusal(demands: Demands, method: str, refused: list[Feature]) -> SpecError:
    """Return the first feature's own refusal, or else one that lists all the features."""
    if own := refused[0].refusals.get(demands.model):
        return SpecError(own.format(method=method, demands=demands))
    names = _names([each for each in refused if demands.model not in each.refusals])
    if demands.model in AREA_LEVEL:
        return SpecError(f"method = '{method}' cannot allow for {names}. Use method = 'hb'.")
    return SpecError(f"Method '{method}' cannot use {names}. Use method = 'hb', or leave that out.")


def _needs_proper_prior(feature: Feature) -> bool:
    return "hb" in feature.used_by.get(NESTED_ERROR, ()) and not feature.with_flat_prior


def _check_flat_prior(demands: Demands) -> None:
    if not demands.variance_has_covariates:  # variance_formula = "1" adds nothing to the model
        demands = replace(demands, parts=replace(demands.parts, variance_formula=None))
    if refused := [each for each in _asked(demands) if _needs_proper_prior(each)]:
        raise SpecError(
            f"The flat-ratio prior cannot serve with {_names(refused)}. Use the default."
        )

"""A paragraph of methods for a publication, from what a result records of how it was made."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from hbsae.errors import SpecError
from hbsae.fits.prediction import Prediction
from hbsae.report.documents.display import Display
from hbsae.results.flags import Flags
from hbsae.results.result import Derived, Result
from hbsae.tables.formulas.formula import Formula, parse_formula

Options = Mapping[str, Any]

_FAMILIES = {
    "Logistic-Normal": "a Logistic-Normal area-level model (Fabrizi, Ferrante and Pacei 2008b)",
    "Poisson": "a Poisson log-normal model of counts (Clayton and Kaldor 1987)",
    "Your own": "an area-level model written in PyMC (Rao and Molina 2015)",
    "Logistic mixed": "a logistic mixed model of survey records (MacGibbon and Tomberlin 1989)",
    "Nested-error": "a nested-error model of survey records (Battese, Harter and Fuller 1988)",
}
_FAY_HERRIOT = "the Fay-Herriot area-level model (Fay and Herriot 1979)"
_MULTIVARIATE = "a multivariate Normal-Normal area-level model (Fabrizi, Ferrante and Pacei 2008a)"
# By option and value.
_PARTS: dict[tuple[str, object], str] = {
    ("transform", "log"): "a log transform",
    ("transform", "arcsine"): "an arcsine transform",
    ("transform", "box-cox"): "a Box-Cox transform",
    ("transform", "cloglog"): "a complementary log-log transform",
    ("sampling", "multinomial"): "a likelihood for counts at the areas' effective sample sizes",
    ("sampling", "beta"): "a Beta likelihood",
    ("smooth", True): "smoothed sampling variances",
    ("spatial", "bym2"): "BYM2 spatial effects (Riebler et al. 2016)",
    ("spatial", "sar"): "simultaneously autoregressive effects (Pratesi and Salvati 2008)",
    ("temporal", "ar1"): "first-order autoregressive effects over time (Rao and Yu 1994)",
    ("temporal", "random-walk"): "effects that follow a random walk over time",
    ("effects", "heavy-tailed"): "heavy-tailed area effects",
    ("cluster_effects", True): "cluster effects",
    ("errors", "mixture"): "errors from a mixture of normal distributions",
    ("area_scales", True): "an error variance for each area",
    ("contextual", True): "census means as contextual covariates",
    ("weighted", True): "survey weights in its fit",
    ("common_error", True): "an error that all areas share",
}
_ROBUST = "a fit that is robust to outliers (Sinha and Rao 2009)"
_ESTIMATORS = {"reml": "restricted maximum likelihood", "ml": "maximum likelihood"}
_PREDICTORS = {
    "eb": "empirical best prediction (Molina and Rao 2010)",
    "fast-eb": "fast empirical best prediction (Ferretti and Molina 2011)",
    "ell": "the ELL method (Elbers, Lanjouw and Lanjouw 2003)",
    "hb": "simulation from their posterior distribution (Molina, Nandram and Rao 2014)",
}


def methods_paragraph(display: Display, summary: Mapping[str, Any], flags: Flags) -> str:
    source = display.result
    steps: list[str] = []
    while isinstance(source, Derived):
        steps.insert(0, _adjustment(source.origin.options))
        source = source.source
    options = source.origin.options
    level = f"{100 * display.level:g}%"
    subject = (
        f"The estimates of {_series([display.labels.get(n, n) for n in source.direct.indicators])}"
    )
    subject += f" for {len(source.direct.areas.places[1]):,} areas"
    if source.direct.areas.time is not None:
        subject += f" and {len(source.direct.areas.periods):,} periods"
    if source.method == "direct":
        sentences = [f"{subject} are direct, survey-weighted estimates.", _replicates(options)]
        sentences.append(f"Intervals are at the {level} level.")
    else:
        sentences = [f"{subject} come from {_family(source)}.", *_model(source, options)]
        sentences += _inference(source, summary, level)
    sentences += [*steps, _flags(display.result, flags), _software(summary)]
    return " ".join(filter(None, sentences))


def _series(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _replicates(options: Options) -> str:
    count = options.get("survey", {}).get("replicates")
    if count is None:
        return "The direct estimates' sampling errors come from the survey's replicate weights."
    if not count:
        return ""
    return (
        f"The direct estimates' sampling errors come from {count:,} replicates of a bootstrap of "
        "the survey's design (Rao and Wu 1988)."
    )


def _family(result: Result) -> str:
    for start, family in _FAMILIES.items():
        if re.match(rf"([\w -]+: )?{start}", result.origin.title):
            return family
    return _FAY_HERRIOT if len(result.direct.indicators) == 1 else _MULTIVARIATE


def _model(result: Result, options: Options) -> list[str]:
    sentences = []
    if "pymc" not in options:  # whose formula and parts are the user's own
        formulas = (
            [options["formula"]] if isinstance(options["formula"], str) else options["formula"]
        )
        sentences.append(f"Its regression is {_series([f'“{each}”' for each in formulas])}.")
        if parts := [*_parts(options), *_formula_parts(formulas)]:
            sentences.append(f"It has {_series(parts)}.")
    if "direct" in options:
        sentences.append(_replicates(options["direct"]))
    if unsampled := int((~result.in_sample.any(axis=1)).sum()):
        what = "areas" if result.direct.areas.time is None else "combinations of area and period"
        sentences.append(
            f"The model alone predicts {unsampled:,} of the {what}, which have no data."
        )
    return sentences


def _parts(options: Options) -> list[str]:
    chosen = dict(options)
    # A unit-level fit records `spatial` and `temporal` only if they were given.
    if options.get("neighbours") and not options.get("spatial"):
        chosen["spatial"] = "bym2"
    if options.get("time") and not options.get("temporal"):
        chosen["temporal"] = "ar1"
    parts = [text for (name, value), text in _PARTS.items() if chosen.get(name) == value]
    if options.get("coordinates"):
        parts.append("a Matérn spatial field (Lindgren, Rue and Lindström 2011)")
    if options.get("robust"):  # true, or Huber's constant
        parts.append(_ROBUST)
    if "sampling_fraction" in options:
        parts.append("a finite population in each area")
    if "shared_errors" in options:
        parts.append("sampling errors that areas share")
    if options.get("variance_formula"):
        parts.append("a model of the errors' variance")
    if options.get("covariate_variance"):
        parts.append("covariates measured with error")
    return parts


def _formula_parts(formulas: Sequence[str]) -> list[str]:
    parts: list[str] = []
    for text in formulas:
        with suppress(SpecError):  # a saved formula that this release refuses is only quoted
            parts += _random_terms(parse_formula(text))
    return list(dict.fromkeys(parts))


def _random_terms(formula: Formula) -> Iterator[str]:
    for covariate in formula.smooths:
        yield f"a penalised spline of {covariate}"
    for columns in formula.groups:
        yield f"random intercepts by {':'.join(columns)}"
    for term in formula.slopes:
        what = "random intercepts and slopes" if term.formula.has_intercept else "random slopes"
        covariates = _series([":".join(factors) for factors in term.formula.term_factors()])
        yield f"{what} of {covariates} by {':'.join(term.groups)}"
    for column in formula.walks:
        yield f"a random walk along {column}"


def _inference(result: Result, summary: Mapping[str, Any], level: str) -> list[str]:
    options = result.origin.options
    unit_level = isinstance(result, Prediction)
    predicted = ""
    if unit_level:
        predicted = f"The areas' values were predicted by {_PREDICTORS[result.method]}."
    if result.method == "hb":
        credible = f"Estimates are posterior means, with {level} equal-tailed credible intervals."
        return [_chains(options["sampler"], summary), predicted, credible]
    if result.method == "ell":
        return [predicted, f"Errors and {level} intervals come from its simulated populations."]
    if unit_level:
        bootstrap = (
            f"Mean squared errors and {level} intervals come from a parametric bootstrap of "
            f"{options['bootstrap']:,} replicates."
        )
        return [predicted, bootstrap] if options["bootstrap"] else [predicted]
    estimator = _ESTIMATORS.get(options["estimator"], "the method of moments")
    return [
        f"They are empirical best linear unbiased predictions, with variances estimated by "
        f"{estimator}. Their {level} intervals rest on an analytic approximation to the mean "
        "squared error (Rao and Molina 2015)."
    ]


def _chains(sampler: Options, summary: Mapping[str, Any]) -> str:
    nuts = sampler["engine"] == "nuts"
    method = (
        "the No-U-Turn sampler (Hoffman and Gelman 2014)" if nuts else "Markov chain Monte Carlo"
    )
    text = (
        f"The model was fitted by hierarchical Bayes, using {method} with {sampler['chains']} "
        f"chains of {sampler['draws']:,} retained draws."
    )
    if not summary["converged"]:
        return f"{text} The chains did NOT converge."
    return (
        f"{text} R-hat was at most {summary['max_rhat']:.3f}, and the effective sample size at "
        f"least {summary['min_ess']:,.0f} (Vehtari et al. 2021)."
    )


def _adjustment(options: Options) -> str:
    if options["derived"] == "benchmark":
        step = options["benchmark"]
        own = all(step.get("same_survey", {"": False}).values())
        how = "a shift of the log odds" if step["method"] == "logit" else step["method"]
        targets = "the survey's own figures" if own else "given targets"
        return f"They were benchmarked to {targets} by {how}."
    return "They were then aggregated to larger areas, as means weighted by population."


def _flags(result: Result, flags: Flags) -> str:
    if result.direct.signed.all():
        return ""
    return (
        f"Estimates with a coefficient of variation above {flags.caution:g}% are marked for "
        f"caution, and those above {flags.suppress:g}% for suppression."
    )


def _software(summary: Mapping[str, Any]) -> str:
    text = f"The computations used the Python package hbsae {summary['versions']['hbsae']}"
    if count := len(summary["doubts"]):
        return f"{text}, whose checks raised {count} doubt{'s' if count > 1 else ''}."
    return f"{text}, whose checks passed."

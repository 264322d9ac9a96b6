"""The three ways to fit a nested-error model, each giving parameters, residuals and checks."""

from dataclasses import dataclass, field
from typing import Any, SupportsFloat

import numpy as np
import pandas as pd
from scipy import stats

from hbsae.arrays import Floats, Ints
from hbsae.errors import DataError
from hbsae.indicators.distribution import Groups
from hbsae.models.unit import ell, mixed
from hbsae.models.unit.criteria import shape
from hbsae.models.unit.inputs import Inputs
from hbsae.models.unit.sums import Layout, shrinkage
from hbsae.seeds import stream
from hbsae.tables.areas import Areas
from hbsae.tables.categories import combine, group_rows, label_codes
from hbsae.tables.design import check_estimable


@dataclass
class Findings:
    """What a fit reports. `unit_residuals` are standardised, and cover the survey's usable rows."""

    parameters: list[dict[str, Any]] = field(default_factory=list)
    checks: list[dict[str, Any]] = field(default_factory=list)
    areas: list[pd.DataFrame] = field(default_factory=list)
    unit_residuals: dict[str, Floats] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def add_parameters(
        self,
        about: dict[str, Any],
        terms: tuple[str, ...],
        beta: Floats,
        root: Floats,
        **sds: float,
    ) -> None:
        for term, estimate, sd in zip(terms, beta, np.linalg.norm(root, axis=1), strict=True):
            self.parameters.append(
                {"quantity": "beta", **about, "term": term, "estimate": estimate, "sd": sd}
            )
        self.parameters += [{"quantity": name, **about, "estimate": sd} for name, sd in sds.items()]

    def add_check(
        self, about: dict[str, Any], check: str, value: SupportsFloat, p: float = np.nan
    ) -> None:
        self.checks.append({**about, "check": check, "value": float(value), "p_value": float(p)})

    def add_normality(self, about: dict[str, Any], level: str, residuals: Floats) -> None:
        residuals = residuals[~np.isnan(residuals)]
        skewness, kurtosis = shape(residuals) if np.ptp(residuals) > 0 else (np.nan, np.nan)
        # Shapiro and Wilk's test is the better for few values, and is not tabulated for many.
        test = stats.shapiro if len(residuals) <= 5000 else stats.normaltest
        testable = len(residuals) >= 3 and not np.isnan(skewness)
        statistic, p = test(residuals) if testable else (np.nan, np.nan)
        self.add_check(about, f"{level} skewness", skewness)
        self.add_check(about, f"{level} excess kurtosis", kurtosis)
        self.add_check(about, f"{level} normality", statistic, p)
        if level == "unit" and p < 0.001 and (abs(skewness) > 0.75 or kurtosis > 2):
            self.notes.append(
                f"The residuals of '{about['indicator']}' are far from normal (skewness "
                f"{skewness:.2f}, excess kurtosis {kurtosis:.2f}), which biases poverty and "
                "inequality measures. Try another transform or shift."
            )


def describe_mixed(inputs: Inputs, parts: list[mixed.Mixed], findings: Findings) -> None:
    """Residuals at both levels and the intra-class correlation, averaged over any draws."""
    layout = inputs.layout
    for response, part in zip(inputs.responses, parts, strict=True):
        about = {"indicator": response.name}
        effect, _, gamma = (each.mean(axis=0) for each in part.conditional(slice(None)))
        beta, area_sd, unit_sd = (a.mean(axis=0) for a in (part.beta, part.area_sd, part.unit_sd))
        marginal = response.transformed - layout.design @ beta
        unit = (marginal - effect[layout.groups.codes]) / unit_sd
        area = (part.y_means - part.x_means @ beta) / np.sqrt(area_sd**2 + unit_sd**2 / part.size)
        findings.add_check(about, "icc", shrinkage(part.area_sd, part.unit_sd, np.ones(1)).mean())
        findings.add_check(about, "r squared", 1 - marginal.var() / response.transformed.var())
        findings.add_normality(about, "unit", unit)
        findings.add_normality(about, "area", area)
        findings.unit_residuals[response.name] = unit
        columns = {
            "n": layout.groups.sizes,
            "effect": effect,
            "residual": area,
            "direct_weight": gamma,
        }
        findings.areas.append(pd.DataFrame({"area": inputs.areas.labels, **about, **columns}))


def fit_by_likelihood(
    inputs: Inputs, estimator: str, weighted: bool
) -> tuple[list[mixed.Mixed], Findings]:
    parts, findings = [], Findings()
    for response in inputs.responses:
        part, fit = mixed.estimate(inputs, response, estimator, weighted)
        about, sds = {"indicator": response.name}, {"area_sd": fit.area_sd, "unit_sd": fit.unit_sd}
        findings.add_parameters(about, inputs.design.terms, fit.beta, fit.beta_root, **sds)
        findings.add_check(about, "log likelihood", -fit.deviance / 2)
        if fit.area_sd == 0:
            findings.notes.append(
                f"The area variance of '{response.name}' is estimated at zero, so areas differ "
                "only through their covariates and the MSE is understated. Prefer method = 'hb'."
            )
        parts.append(part)
    describe_mixed(inputs, parts, findings)
    return parts, findings


@dataclass(frozen=True, eq=False)
class EllFit:
    variables: list[ell.EllVariable]
    correlations: tuple[float, float]
    strata: Areas | None


def fit_ell(inputs: Inputs, options: dict[str, Any], seed: int) -> tuple[EllFit, Findings]:
    """Stage one, with a model for each stratum if `by_stratum` names a column."""
    table, x, z = inputs.table, inputs.design.matrix, inputs.variance_design.matrix
    stratum: Ints = np.zeros(len(x), np.intp)
    strata, findings = None, Findings()
    if options["by_stratum"] is not None:
        stratum, strata = group_rows(table, (options["by_stratum"],))
    cluster = combine(stratum, label_codes(table, inputs.survey._cluster_ids))
    names = [None] if strata is None else strata.labels.tolist()
    variables = []
    residuals: list[Floats] = []
    for response in inputs.responses:
        fits, unit, marginal = [], np.empty(len(x)), np.empty(len(x))
        for h, name in enumerate(names):
            rows, y = stratum == h, response.transformed[stratum == h]
            clusters = _checked_clusters(inputs, rows, combine(cluster[rows]), name)
            arguments = inputs.weights[rows], options["weighted"], stream(seed, "ell", h)
            fit = ell.Stratum.fit(x[rows], z[rows], y, clusters, *arguments)
            about = {"indicator": response.name} | ({} if strata is None else {"stratum": name})
            _describe_stratum(inputs, fit, about, options["weighted"], findings)
            unit[rows], marginal[rows] = fit.unit_residuals, y - x[rows] @ fit.beta
            fits.append(fit)
        effects = [f.cluster_residuals / max(f.cluster_residuals.std(), 1e-300) for f in fits]
        shapes = (ell.error_shape(options["errors"], r) for r in (np.concatenate(effects), unit))
        variables.append(ell.EllVariable(response.transform, fits, *shapes))
        findings.unit_residuals[response.name] = unit
        means = area_residuals(inputs.layout, marginal)
        findings.areas.append(
            pd.DataFrame({"area": inputs.areas.labels, "indicator": response.name, **means})
        )
        residuals.append(marginal)
    if options["errors"] == "t" and inputs.responses[0].transform.logarithmic:
        findings.notes.append("With t errors under a log, means do not exist and will be unstable.")
    correlations = mixed.correlations(residuals, Groups(cluster, int(cluster.max()) + 1))
    return EllFit(variables, correlations, strata), findings


def area_residuals(layout: Layout, residuals: Floats) -> dict[str, Any]:
    """ELL predicts no area's own effect, so it gives the area's sample no weight."""
    sizes = layout.groups.sizes
    means = layout.groups.total(residuals) / sizes
    return {"n": sizes, "effect": 0.0, "residual": means / means.std(), "direct_weight": 0.0}


def _checked_clusters(inputs: Inputs, rows: Any, codes: Ints, name: object) -> Groups:
    where = inputs.table.name if name is None else f"the stratum {name}"
    clusters, terms = Groups(codes, int(codes.max()) + 1), len(inputs.design.terms)
    spare = len(codes) - clusters.count - max(terms, len(inputs.variance_design.terms))
    if clusters.count < 3 or spare < 2:
        raise DataError(
            "ELL needs at least 3 clusters, and more rows within them than coefficients, but "
            f"{where} has {len(codes)} rows in {clusters.count}. Merge strata or clusters, or "
            "simplify."
        )
    check_estimable(inputs.design, rows, f"rows of {where}")
    return clusters


def _describe_stratum(
    inputs: Inputs, fit: ell.Stratum, about: dict[str, Any], weighted: bool, findings: Findings
) -> None:
    sds = {"area_sd": fit.cluster_variance**0.5, "unit_sd": fit.unit_variance**0.5}
    findings.add_parameters(about, inputs.design.terms, fit.beta, fit.beta_root, **sds)
    findings.add_check(
        about, "icc", fit.cluster_variance / (fit.cluster_variance + fit.unit_variance)
    )
    findings.add_check(about, "cluster variance se", fit.cluster_variance_se)
    for name, (statistic, p) in fit.tests.items():
        findings.add_check(about, name, statistic, p)
    findings.add_normality(about, "unit", fit.unit_residuals)
    findings.add_normality(about, "cluster", fit.cluster_residuals)
    label = " in ".join(f"'{value}'" for value in about.values())
    if not weighted and fit.tests.get("weights", (0, 1))[1] < 0.01:
        findings.notes.append(f"The weights change the regression of {label}. Set weighted = true.")
    if fit.cluster_variance == 0:
        findings.notes.append(
            f"The cluster variance of {label} is estimated at zero, so standard errors are too "
            "small."
        )

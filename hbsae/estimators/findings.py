"""What a unit-level fit reports: its parameters, residuals and checks."""

from dataclasses import dataclass, field
from typing import Any, SupportsFloat

import numpy as np
import pandas as pd

from hbsae.arrays import Floats
from hbsae.components.unit_data import UnitData
from hbsae.estimators import mixed
from hbsae.estimators.influence import influence, normal_quantiles
from hbsae.estimators.reml import shrinkage
from hbsae.estimators.unit_checks import normality, shape


@dataclass
class Findings:
    """`units` has columns over the survey's usable rows, for each variable."""

    parameters: list[dict[str, Any]] = field(default_factory=list)
    checks: list[dict[str, Any]] = field(default_factory=list)
    areas: list[pd.DataFrame] = field(default_factory=list)
    units: dict[str, dict[str, Floats]] = field(default_factory=dict)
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

    def add_areas(self, data: UnitData, about: dict[str, Any], **columns: Any) -> None:
        labels = {"area": data.areas.labels, **about, "n": data.layout.groups.sizes}
        quantiles = {"normal_quantile": normal_quantiles(columns["residual"])}
        self.areas.append(pd.DataFrame(labels | columns | quantiles))

    def note_zero_variance(self, name: str, area_sd: float) -> None:
        if area_sd == 0:
            self.notes.append(
                f"The area variance of '{name}' is estimated at zero, so areas differ only through "
                "their covariates and the MSE is understated. Prefer method = 'hb'."
            )

    def add_normality(self, about: dict[str, Any], level: str, residuals: Floats) -> None:
        residuals = residuals[~np.isnan(residuals)]
        skewness, kurtosis = shape(residuals) if len(np.unique(residuals)) > 1 else (np.nan, np.nan)
        statistic, p = normality(residuals)
        self.add_check(about, f"{level} skewness", skewness)
        self.add_check(about, f"{level} excess kurtosis", kurtosis)
        self.add_check(about, f"{level} normality", statistic, p)
        if level == "unit" and p < 0.001 and (abs(skewness) > 0.75 or kurtosis > 2):
            self.notes.append(
                f"The residuals of '{about['indicator']}' are far from normal (skewness "
                f"{skewness:.2f}, excess kurtosis {kurtosis:.2f}), which biases poverty and "
                "inequality measures. Try another transform or shift."
            )


def describe_mixed(fitted: mixed.MixedFit) -> Findings:
    """Residuals at both levels and the intra-class correlation, averaged over any draws."""
    data, layout, findings = fitted.data, fitted.data.layout, Findings()
    for v, (response, part) in enumerate(zip(data.responses, fitted.parts, strict=True)):
        about, y = {"indicator": response.name}, response.transformed
        if fitted.estimates:
            fit = fitted.estimates[v]
            sds = {"area_sd": fit.area_sd, "unit_sd": fit.unit_sd}
            findings.add_parameters(about, data.design.terms, fit.beta, fit.beta_root, **sds)
            findings.add_check(about, "log likelihood", -fit.deviance / 2)
            findings.note_zero_variance(response.name, fit.area_sd)
        effect, _, gamma = (each.mean(axis=0) for each in part.conditional(slice(None)))
        beta, area_sd, unit_sd = (a.mean(axis=0) for a in (part.beta, part.area_sd, part.unit_sd))
        whitened = fitted.options["robust"] and fitted.options["robust_effects"] == "whitened"
        if whitened and np.median(gamma) > 0.85:
            findings.notes.append(
                "With area samples this informative, whitened robust effects can be less accurate "
                "than direct estimates. Set robust_effects = 'fellner'."
            )
        marginal = y - layout.design @ beta
        unit = (marginal - effect[layout.groups.codes]) / unit_sd
        area = (part.y_means - part.x_means @ beta) / np.sqrt(area_sd**2 + unit_sd**2 / part.size)
        leverage, by_unit, by_area = influence(layout, y, float(area_sd), float(unit_sd))
        findings.add_check(about, "icc", shrinkage(part.area_sd, part.unit_sd, np.ones(1)).mean())
        findings.add_check(about, "r squared", 1 - marginal.var() / y.var())
        findings.add_normality(about, "unit", unit)
        findings.add_normality(about, "area", area)
        findings.add_check(about, "largest unit cook's distance", np.nan_to_num(by_unit).max())
        findings.units[response.name] = {
            "residual": unit,
            "leverage": leverage,
            "cooks_distance": by_unit,
        }
        findings.add_areas(
            data, about, effect=effect, residual=area, direct_weight=gamma, cooks_distance=by_area
        )
    return findings

"""The posterior of an area-level model: its priors in numbers, its PyMC graph, and its draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, blocks, matvec
from hbsae.components.effects import AreaEffects, standardised_effect
from hbsae.components.hierarchy import Hierarchy, pooled
from hbsae.components.normal_sampling import NormalSampling
from hbsae.components.priors import Priors, coefficient_warnings
from hbsae.estimators.approximation import Approximation
from hbsae.estimators.area_samplers import area_sampler
from hbsae.estimators.conditional import Conditional
from hbsae.mcmc.target import Draws, Graph, Sampler
from hbsae.results.layout import long_table
from hbsae.tables.direct_table import DirectTable


@dataclass(frozen=True, eq=False)
class AreaPosterior:
    """What the engines sample. vec(B) ~ N(beta_mean, beta_root beta_root′), B (term, indicator)."""

    direct: DirectTable
    hierarchy: Hierarchy
    effects: AreaEffects
    beta_mean: Floats
    beta_root: Floats
    centre: Floats  # of the data on the latent scale, by indicator
    spread: Floats

    @classmethod
    def of(
        cls,
        direct: DirectTable,
        hierarchy: Hierarchy,
        priors: Priors,
        correlated: bool,
        centre: Floats,
        spread: Floats,
    ) -> "AreaPosterior":
        regression, used = hierarchy.regression, hierarchy.sampling.used
        included = regression.included
        mean, root = np.zeros(included.shape), np.zeros((*included.shape, included.sum()))
        ends = included.sum(axis=0).cumsum()
        for k, terms in enumerate(included.T):
            design = regression.design[np.ix_(used[:, k], terms)]
            mean[terms, k], root[terms, k, ends[k] - terms.sum() : ends[k]] = priors.coefficients(
                design, centre[k], spread[k]
            )
        scale = priors.area_scale(spread / np.median(hierarchy.effect_scale[hierarchy.sampled]))
        effects = AreaEffects(priors.area_effects, scale, correlated and len(spread) > 1)
        flat_root = root.reshape(mean.size, -1)
        return cls(direct, hierarchy, effects, mean.ravel(), flat_root, centre, spread)

    def graph(self, *, marginal: bool = True) -> Graph:
        """The PyMC model over the areas that have data. `marginal` integrates a Gaussian θ out."""
        import pymc as pm

        hierarchy = self.hierarchy.only(self.hierarchy.sampled)
        sampling, regression = hierarchy.sampling, hierarchy.regression
        approximation = Approximation.of(hierarchy, self.centre, self.spread)
        coords = {
            "area": self.direct.areas.labels[self.hierarchy.sampled],
            "indicator": self.direct.indicators,
            "other_indicator": self.direct.indicators,
            "term": regression.terms,
        }
        with pm.Model(coords=coords) as model:
            beta, start = self._coefficients(hierarchy, approximation)
            root, start_of_effects = self.effects.graph(approximation.sd)
            start |= start_of_effects
            mean = pm.Data("x", regression.design, dims=("area", "term")) @ beta
            scale = pm.Data("effect_scale", hierarchy.effect_scale, dims="area")
            loadings = [
                pm.Data(f"x_error_{c}", regression.noise[:, c].copy()) @ beta
                for c in range(regression.noise.shape[1])
            ]
            keep = ["beta", "area_sd", *(["area_corr"] if self.effects.correlated else [])]
            if marginal and hierarchy.gaussian:
                assert isinstance(sampling, NormalSampling)
                covariance = scale[:, None, None] ** 2 * (root @ root.T)
                for loading in loadings:
                    covariance += loading[:, :, None] * loading[:, None, :]
                sampling.observe(mean, covariance)
            else:
                for c, loading in enumerate(loadings):
                    mean += loading * pm.Normal(f"covariate_error_{c}", dims="area")[:, None]
                zeta = self._latent(mean, scale, root, approximation)
                start |= {
                    f"effect_{k}": np.zeros(len(approximation.values))
                    for k in range(len(approximation.sd))
                }
                dims = ("area", "indicator")
                sampling.observe(pm.Deterministic("theta", hierarchy.link.graph(zeta), dims=dims))
                keep.append("zeta")
        return Graph(model, start, tuple(keep))

    def _coefficients(
        self, hierarchy: Hierarchy, approximation: Approximation
    ) -> tuple[Any, dict[str, Floats]]:
        import pymc as pm

        axes, mean, sd = approximation.coefficient_axes(hierarchy, self.beta_mean, self.beta_root)
        shape = hierarchy.regression.included.shape
        rotated = pm.Normal("beta_rotated", pm.Data("prior_mean", mean), pm.Data("prior_sd", sd))
        origin = pm.Data("beta_origin", (self.beta_mean - axes @ mean).reshape(shape))
        beta = origin + (pm.Data("beta_axes", axes.reshape(*shape, -1)) * rotated).sum(axis=-1)
        start: dict[str, Floats] = {"beta_rotated": np.zeros(len(mean))}
        return pm.Deterministic("beta", beta, dims=("term", "indicator")), start

    def _latent(self, mean: Any, scale: Any, root: Any, approximation: Approximation) -> Any:
        """ζ_i = μ_i + z_i L u_i, where each u_ik is standardised given the earlier ones."""
        import pymc as pm

        zeta, precision = mean, approximation.precision_alone(self.spread)
        for k in range(len(approximation.sd)):
            own = pm.Data(f"pilot_precision_{k}", precision[:, k].copy())
            gap = pm.Data(f"pilot_value_{k}", approximation.values[:, k].copy()) - zeta[:, k]
            u = standardised_effect(f"effect_{k}", scale * root[k, k], own, gap)
            zeta = zeta + (scale * u)[:, None] * root[:, k]
        return pm.Deterministic("zeta", zeta, dims=("area", "indicator"))

    def gibbs(self) -> Sampler:
        return area_sampler(self)

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Add θ for all areas: exact draws where it was integrated out or there are no data."""
        hierarchy, link = self.hierarchy, self.hierarchy.link
        known = hierarchy.sampled & ("zeta" in draws)
        if known.all():
            theta = pooled(draws["zeta"])  # converted in place: it is a fit's largest array
        else:
            theta = np.empty((len(pooled(draws["beta"])), *hierarchy.sampling.used.shape))
            if known.any():
                theta[:, known] = pooled(draws["zeta"])
            others, start = hierarchy.only(~known), 0
            for mean, root in others.latent_moments(draws):
                standard = rng.standard_normal(mean.shape)
                theta[start : start + len(mean), ~known] = (
                    mean + matvec(root, standard)
                    if known.any()
                    else Conditional.of(others, mean, root).latent(standard)
                )
                start += len(mean)
        for part in () if link.linear else blocks(len(theta), theta[0].size):
            theta[part] = link.values(theta[part])
        kept = {name: value for name, value in draws.items() if name != "zeta"}
        return {"theta": theta.reshape(*draws["beta"].shape[:2], *theta.shape[1:]), **kept}

    @property
    def draw_size(self) -> int:
        return self.hierarchy.sampling.used.size + len(self.beta_mean)

    def monitored(self, draws: Draws) -> tuple[pd.DataFrame, list[Floats]]:
        labels, values = parameters(self.direct, self.hierarchy, draws)
        areas = long_table(self.direct.areas, self.direct.indicators)[["area", "indicator"]]
        areas = areas.astype(object).assign(quantity="theta", primary=True)
        table = pd.concat([areas, labels.assign(primary=False)], ignore_index=True)
        theta = draws["theta"].reshape(*values.shape[:2], -1)
        columns = ["quantity", "area", "indicator", "term", "primary"]
        table = table[columns].astype(dict.fromkeys(columns[:-1], object)).fillna(np.nan)
        return table, [theta, values]

    def prior_warnings(self, draws: Draws) -> list[str]:
        """Say where a prior, not the data, decides the answer."""
        indicators, regression = self.direct.indicators, self.hierarchy.regression
        areas = self.hierarchy.sampling.used.sum(axis=0, dtype=float)
        beta = pooled(draws["beta"])
        mean, sd = self.beta_mean, np.linalg.norm(self.beta_root, axis=1)
        prior = mean.reshape(beta.shape[1:]), sd.reshape(beta.shape[1:])
        notes = self.effects.prior_warnings(pooled(draws["area_sd"]), areas, indicators)
        return notes + coefficient_warnings(beta, *prior, regression.terms, indicators)


def parameters(
    direct: DirectTable, hierarchy: Hierarchy, draws: Draws
) -> tuple[pd.DataFrame, Floats]:
    """The free hyperparameters: their labels, and (chain, draw, label) values."""
    names, terms = direct.indicators, hierarchy.regression.terms
    rows: list[tuple[str, str, str | None]] = []
    values = []
    for k, j in np.argwhere(hierarchy.regression.included.T):
        rows.append(("beta", names[k], terms[j]))
        values.append(draws["beta"][..., j, k])
    for k, name in enumerate(names):
        rows.append(("area_sd", name, None))
        values.append(draws["area_sd"][..., k])
    if "area_corr" in draws:
        for j, k in zip(*np.triu_indices(len(names), 1), strict=True):
            rows.append(("area_corr", names[j], names[k]))
            values.append(draws["area_corr"][..., j, k])
    return pd.DataFrame(rows, columns=["quantity", "indicator", "term"]), np.stack(values, axis=-1)

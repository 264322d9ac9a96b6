"""The posterior of an area-level model: its priors in numbers, its PyMC graph, and its draws."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, blocks, matvec
from hbsae.components.effects import AreaEffects, standardised_effect
from hbsae.components.hierarchy import Structure, pooled
from hbsae.components.normal_sampling import NormalSampling
from hbsae.components.priors import Priors, coefficient_warnings
from hbsae.estimators.approximation import Pilot
from hbsae.estimators.area_samplers import area_sampler
from hbsae.estimators.conditional import Conditional
from hbsae.mcmc.target import Draws, Graph, Sampler
from hbsae.results.layout import long_table
from hbsae.tables.direct_table import DirectTable


@dataclass(frozen=True, eq=False)
class AreaPosterior:
    """What the engines sample. vec(B) ~ N(beta_mean, beta_root beta_root′), B (term, indicator)."""

    direct: DirectTable
    structure: Structure
    effects: AreaEffects
    beta_mean: Floats
    beta_root: Floats
    centre: Floats  # of the data on the latent scale, by indicator
    spread: Floats

    @classmethod
    def of(
        cls,
        direct: DirectTable,
        structure: Structure,
        priors: Priors,
        correlated: bool,
        centre: Floats,
        spread: Floats,
    ) -> "AreaPosterior":
        regression, used = structure.regression, structure.sampling.used
        included = regression.included
        mean, root = np.zeros(included.shape), np.zeros((*included.shape, included.sum()))
        ends = included.sum(axis=0).cumsum()
        for k, terms in enumerate(included.T):
            design = regression.design[np.ix_(used[:, k], terms)]
            mean[terms, k], root[terms, k, ends[k] - terms.sum() : ends[k]] = priors.coefficients(
                design, centre[k], spread[k]
            )
        scale = priors.area_scale(spread / np.median(structure.effect_scale[structure.sampled]))
        effects = AreaEffects(priors.area_effects, scale, correlated and len(spread) > 1)
        flat_root = root.reshape(mean.size, -1)
        return cls(direct, structure, effects, mean.ravel(), flat_root, centre, spread)

    def graph(self, *, marginal: bool = True) -> Graph:
        """The PyMC model over the areas that have data. `marginal` integrates a Gaussian θ out."""
        import pymc as pm

        structure = self.structure.only(self.structure.sampled)
        sampling, regression = structure.sampling, structure.regression
        pilot = Pilot.of(structure, self.centre, self.spread)
        coords = {
            "area": self.direct.areas.labels[self.structure.sampled],
            "indicator": self.direct.indicators,
            "other_indicator": self.direct.indicators,
            "term": regression.terms,
        }
        with pm.Model(coords=coords) as model:
            beta, start = self._coefficients(structure, pilot)
            root, start_of_effects = self.effects.graph(pilot.sd)
            start |= start_of_effects
            mean = pm.Data("x", regression.design, dims=("area", "term")) @ beta
            scale = pm.Data("effect_scale", structure.effect_scale, dims="area")
            loadings = [
                pm.Data(f"x_error_{c}", regression.noise[:, c].copy()) @ beta
                for c in range(regression.noise.shape[1])
            ]
            keep = ["beta", "area_sd", *(["area_corr"] if self.effects.correlated else [])]
            if marginal and structure.gaussian:
                assert isinstance(sampling, NormalSampling)
                covariance = scale[:, None, None] ** 2 * (root @ root.T)
                for loading in loadings:
                    covariance += loading[:, :, None] * loading[:, None, :]
                sampling.observe(mean, covariance)
            else:
                for c, loading in enumerate(loadings):
                    mean += loading * pm.Normal(f"covariate_error_{c}", dims="area")[:, None]
                zeta = self._latent(mean, scale, root, pilot)
                start |= {f"effect_{k}": np.zeros(len(pilot.values)) for k in range(len(pilot.sd))}
                dims = ("area", "indicator")
                sampling.observe(pm.Deterministic("theta", structure.link.graph(zeta), dims=dims))
                keep.append("zeta")
        return Graph(model, start, tuple(keep))

    def _coefficients(self, structure: Structure, pilot: Pilot) -> tuple[Any, dict[str, Floats]]:
        import pymc as pm

        axes, mean, sd = pilot.coefficient_axes(structure, self.beta_mean, self.beta_root)
        shape = structure.regression.included.shape
        rotated = pm.Normal("beta_rotated", pm.Data("prior_mean", mean), pm.Data("prior_sd", sd))
        origin = pm.Data("beta_origin", (self.beta_mean - axes @ mean).reshape(shape))
        beta = origin + (pm.Data("beta_axes", axes.reshape(*shape, -1)) * rotated).sum(axis=-1)
        start: dict[str, Floats] = {"beta_rotated": np.zeros(len(mean))}
        return pm.Deterministic("beta", beta, dims=("term", "indicator")), start

    def _latent(self, mean: Any, scale: Any, root: Any, pilot: Pilot) -> Any:
        """ζ_i = μ_i + z_i L u_i, where each u_ik is standardised given the earlier ones."""
        import pymc as pm

        zeta, precision = mean, pilot.precision_alone(self.spread)
        for k in range(len(pilot.sd)):
            own = pm.Data(f"pilot_precision_{k}", precision[:, k].copy())
            gap = pm.Data(f"pilot_value_{k}", pilot.values[:, k].copy()) - zeta[:, k]
            u = standardised_effect(f"effect_{k}", scale * root[k, k], own, gap)
            zeta = zeta + (scale * u)[:, None] * root[:, k]
        return pm.Deterministic("zeta", zeta, dims=("area", "indicator"))

    def gibbs(self) -> Sampler:
        return area_sampler(self)

    def complete(self, draws: Draws, rng: np.random.Generator) -> Draws:
        """Add θ for all areas: exact draws where it was integrated out or there are no data."""
        structure, link = self.structure, self.structure.link
        known = structure.sampled & ("zeta" in draws)
        if known.all():
            theta = pooled(draws["zeta"])  # converted in place: it is a fit's largest array
        else:
            theta = np.empty((len(pooled(draws["beta"])), *structure.sampling.used.shape))
            if known.any():
                theta[:, known] = pooled(draws["zeta"])
            others, start = structure.only(~known), 0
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
        return self.structure.sampling.used.size + len(self.beta_mean)

    def monitored(self, draws: Draws) -> tuple[pd.DataFrame, list[Floats]]:
        labels, values = parameters(self.direct, self.structure, draws)
        areas = long_table(self.direct.areas, self.direct.indicators)[["area", "indicator"]]
        areas = areas.astype(object).assign(quantity="theta", primary=True)
        table = pd.concat([areas, labels.assign(primary=False)], ignore_index=True)
        theta = draws["theta"].reshape(*values.shape[:2], -1)
        columns = ["quantity", "area", "indicator", "term", "primary"]
        table = table[columns].astype(dict.fromkeys(columns[:-1], object)).fillna(np.nan)
        return table, [theta, values]

    def prior_warnings(self, draws: Draws) -> list[str]:
        """Say where a prior, not the data, decides the answer."""
        indicators, regression = self.direct.indicators, self.structure.regression
        areas = self.structure.sampling.used.sum(axis=0, dtype=float)
        beta = pooled(draws["beta"])
        mean, sd = self.beta_mean, np.linalg.norm(self.beta_root, axis=1)
        prior = mean.reshape(beta.shape[1:]), sd.reshape(beta.shape[1:])
        notes = self.effects.prior_warnings(pooled(draws["area_sd"]), areas, indicators)
        return notes + coefficient_warnings(beta, *prior, regression.terms, indicators)


def parameters(
    direct: DirectTable, structure: Structure, draws: Draws
) -> tuple[pd.DataFrame, Floats]:
    """The free hyperparameters: their labels, and (chain, draw, label) values."""
    names, terms = direct.indicators, structure.regression.terms
    rows: list[tuple[str, str, str | None]] = []
    values = []
    for k, j in np.argwhere(structure.regression.included.T):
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

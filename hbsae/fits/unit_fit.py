"""A fitted unit-level model, ready to predict."""

import re
from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import pandas as pd

from hbsae.arrays import Floats
from hbsae.census.generating.options import Effort
from hbsae.census.generating.plans import Fitted
from hbsae.census.generating.predictors import Predicted, Predictor
from hbsae.census.matching.frames import AREAS
from hbsae.census.matching.lines import with_lines
from hbsae.census.matching.requests import checked_request
from hbsae.census.reading.population import Population
from hbsae.checks.records.criteria import Assessment
from hbsae.checks.records.gaps import Gaps
from hbsae.checks.records.harm import indicator_doubts
from hbsae.checks.records.misfits import CLUSTERS, Misfit, fit_misfits, for_area_means
from hbsae.checks.records.replicates import ReplicatedSurveys
from hbsae.checks.skipping import checks_are_wanted
from hbsae.components.equations import SCORE
from hbsae.components.options import (
    Parts,
    from_keywords,
)
from hbsae.doubts import Doubt
from hbsae.draws import Draws, pooled
from hbsae.errors import (
    NotAvailable,
    SpecError,
    check_choice,
    listing,
    warn,
)
from hbsae.estimators.nested_error.residuals import normal_quantiles
from hbsae.fits.bayesian import Bayesian
from hbsae.fits.fitter import Fitter
from hbsae.fits.prediction import Prediction
from hbsae.fits.spatial_pattern import moran_lines
from hbsae.fits.unit_draws import measured_error, with_error
from hbsae.indicators.catalogue import Requests, parse_indicators
from hbsae.limits import check_stored
from hbsae.parallel import Workers, check_workers
from hbsae.results.base import Origin
from hbsae.results.layout import Estimates
from hbsae.results.long_tails import LongTails
from hbsae.results.meaning import Outline
from hbsae.results.storage import Stored, frame_to_json
from hbsae.results.verdicts import unchecked_periods
from hbsae.samplers.criteria import DIC, LOO, Criteria, UnitPPP
from hbsae.samplers.posterior import Posterior, Replicates
from hbsae.seeds import resolve_seed, stream
from hbsae.survey.factor import factor_lines

T = TypeVar("T")

METHOD_NAMES = {"hb": "HB", "eb": "EB", "fast-eb": "Fast EB", "ell": "ELL"}
_SIMULATIONS = {"hb": 1200, "eb": 200, "fast-eb": 200, "ell": 200}
DEFAULT_BOOTSTRAP = 200


class FittedModel(Protocol):
    """A unit-level model, as a fit needs it."""

    fitter: Fitter
    plain_fitter: Fitter

    @property
    def signature(self) -> dict[str, Any]: ...


class UnitFit(Bayesian[UnitPPP]):
    """A unit-level model's parameters and checks. Its saved file holds no survey records."""

    kind = "unit-fit"

    def __init__(
        self,
        origin: Origin,
        facts: dict[str, Any],
        tables: dict[str, pd.DataFrame],
        posterior: Posterior | None,
        live: tuple[Fitter, Fitted] | None = None,
    ) -> None:
        super().__init__(origin)
        self.method = facts["method"]
        self.facts = facts
        self.posterior = posterior
        self._tables = tables
        self._live = live
        self._parameter_tables: dict[float, pd.DataFrame] = {}  # by level

    def predict(
        self,
        population: Population | None = None,
        indicators: Requests | None = None,
        *,
        simulations: int | None = None,
        bootstrap: int | None = None,
        seed: int | None = None,
        workers: Workers = None,
        progress: bool = True,
        model: FittedModel | None = None,
    ) -> Prediction:
        """Estimate indicators, by default the mean, for every area of a population.

        Parameters
        ----------
        population
            A `Population`. Fast EB can do without, and then resamples the survey.
        indicators
            As for `Survey.direct`, but all of the formula's left side, and with no ratio.
        simulations, bootstrap, seed
            To override the model's and the fit's own.
        workers
            A number of cores (all by default), or a Dask `Client`. It does not change the results.
        progress
            Show a progress bar in a terminal or a notebook.
        model
            For a fit that was loaded from a file: the same model, built again on its survey.
        """
        fitter, fitted = self._with_model(model)
        parsed = parse_indicators(indicators)
        recorded = from_keywords(Effort, self.origin.options)
        effort = Effort(
            simulations=recorded.simulations if simulations is None else simulations,
            bootstrap=recorded.bootstrap if bootstrap is None else bootstrap,
            subsample=recorded.subsample,
        )
        check_workers(workers)
        count = effort.simulations or _SIMULATIONS[self.method]
        if self.posterior:
            # The same number from each chain, evenly spaced; beyond its length, draws repeat.
            all_draws = self.posterior.chains.draws
            chains, length = all_draws["beta"].shape[:2]
            each = -(-count // chains)
            draws = {k: v[:, np.arange(each) * length // each] for k, v in all_draws.items()}
            count = each * chains
            fitted = fitter.fitted(self.method, self.origin.seed, pooled(draws))
        replicates = None
        if self.method.endswith("eb"):
            replicates = DEFAULT_BOOTSTRAP if effort.bootstrap is None else int(effort.bootstrap)
        seed = resolve_seed(self.origin.seed if seed is None else seed)
        options = self.origin.options | {
            "seed": seed,
            "simulations": int(count),
            "bootstrap": replicates,
            "indicators": {name: each.options for name, each in parsed.items()},
        }
        checked = checked_request(fitter.data, self.method, population, parsed)
        if population is not None and population.of_means:
            fitter.check_linear(self.method)
        predictor = Predictor(
            data=with_lines(fitter.data, checked),
            fitted=fitted,
            method=self.method,
            seed=seed,
            simulations=int(count),
            bootstrap=replicates or 0,
            subsample=effort.subsample,
            robust=bool(fitter.estimation.robust),
            population=population,
            indicators=checked,
            workers=workers,
            progress=progress,
        )
        predicted = predictor.run()
        self._review(predicted, predictor, fitter.parts)
        if (main := predicted.reported[AREAS]).draws is not None:
            predicted.notes += LongTails.of(main.direct, main.draws).warnings(main.direct)
        predicted.notes += unchecked_periods(main.direct, (main.direct.n != 0)[:, None])
        warn(*predicted.notes)
        self.warn_unless_converged()
        areas = len(predicted.reported[AREAS].direct.areas)
        title = f"{self.origin.title}, predicted for {areas:,} areas"
        origin = Origin.now(title, options, [*self.warnings, *predicted.notes])
        result = Prediction(origin, self, predicted)
        result.names = None if population is None else population.names
        return result

    def _review(self, predicted: Predicted, predictor: Predictor, parts: Parts) -> None:
        """Set a prediction beside the survey, to give it any common error and any doubts."""
        common_error = self.origin.options.get("common_error", False)
        checked = self.converged and checks_are_wanted()
        if not (self._is_assessed and (common_error or checked)):
            return
        data, indicators = predictor.data, predictor.indicators
        direct = predicted.reported[AREAS].direct
        position = direct.areas.match(data.areas)[0]

        def sd_where_sampled() -> Floats:
            return np.where(position[:, None] >= 0, predicted.reported[AREAS].sd[position], np.nan)

        gaps: dict[str, Gaps | None] = {}
        added: Floats = np.zeros(len(indicators))
        # Harm is measured in sds, and bootstrap = 0 gives none.
        if (published := np.isfinite(sd_where_sampled())).any():
            draws = predictor.simulations if self.posterior else 1
            surveys = ReplicatedSurveys.of(
                data, predictor.fitted, indicators, draws, predictor.seed
            )
            gaps = {name: Gaps.of(surveys, k, published[:, k]) for k, name in enumerate(indicators)}
        if common_error and gaps:
            error = measured_error(list(gaps.values()), sd_where_sampled())
            outline = Outline.of(direct, {name: each.options for name, each in indicators.items()})
            rng = stream(predictor.seed, "common error")
            predicted.reported = with_error(predicted, error, outline, rng)
            predicted.figures["common_errors"], added = error.record(direct.indicators), error.mean
        if checked:
            misfits = self._misfits_of(predictor, parts)
            # Area effects absorb those of clusters, so the direct estimates cannot show that harm.
            predicted.notes += [Doubt(str(e), e.check) for e in misfits if e.check == CLUSTERS]
            predicted.notes += indicator_doubts(data, gaps, added, sd_where_sampled(), misfits)

    def _misfits_of(self, predictor: Predictor, parts: Parts) -> list[Misfit]:
        """Return the fit's misfits, with the advice that holds for this prediction."""
        misfits, population = self._misfits, predictor.population
        if "misfits" not in self.facts:  # a fit that was saved without them
            findings, robust = predictor.fitted.describe(), predictor.robust
            misfits = fit_misfits(predictor.data, findings, parts, self.method, robust=robust)
        if population is not None and population.of_means:
            return for_area_means(misfits)
        return misfits

    @property
    def _misfits(self) -> list[Misfit]:
        return [Misfit(**each) for each in self.facts.get("misfits", ())]

    def _own_doubts(self) -> list[Doubt]:
        """Return every misfit, since only a prediction can tell which of them matter."""
        return [Doubt(str(each), each.check) for each in self._misfits]

    def _with_model(self, model: FittedModel | None) -> tuple[Fitter, Fitted]:
        if model is None:
            if self._live is None:
                raise NotAvailable(
                    "A saved fit holds none of the survey's records. Build the same model again, "
                    "and pass it as model=."
                )
            return self._live
        if not _same_model(self.facts["signature"], getattr(model, "signature", {})):
            raise SpecError("That is not the model, or not the survey, that this fit came from.")
        draws = self.posterior.draws if self.posterior else None
        fitter = self._fitter_of(model)
        return fitter, fitter.fitted(self.method, self.origin.seed, draws)

    def _fitter_of(self, model: FittedModel) -> Fitter:
        if "parts" not in self.facts:
            return model.plain_fitter
        return model.fitter if "net_context" in self.facts else model.fitter.with_whole_context()

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients and sds, on the transformed scale, with intervals at `level`."""
        self.warn_unless_converged()
        return self._parameters(level).copy()

    def _parameters(self, level: float) -> pd.DataFrame:
        if self.posterior:
            if level not in self._parameter_tables:
                self._parameter_tables[level] = self.posterior.parameters(level)
            table = self._parameter_tables[level]
            of_score = table["quantity"].str.startswith(f"{SCORE}::") & table["indicator"].notna()
            return table.assign(indicator=table["indicator"].mask(of_score, SCORE))
        table = self._tables["parameters"]
        values = Estimates.normal(table["estimate"].to_numpy(), table["sd"].to_numpy(), level)
        return table.assign(**vars(values))

    def checks(self) -> pd.DataFrame:
        """Return the intra-class correlation, both levels' residual shapes, and ELL's tests."""
        return self._tables["checks"].copy()

    @property
    def icc(self) -> float:
        """σu² / (σu² + any σv² + σe²) of the formula's variable, averaged over any strata."""
        return self._check_value("icc")

    def _check_value(self, check: str) -> float:
        table = self._tables["checks"]
        if table.empty:
            return np.nan
        rows = (table["check"] == check) & (table["indicator"] == table["indicator"].iloc[0])
        return float(table.loc[rows, "value"].mean())

    def residuals(self, level: str = "area", model: FittedModel | None = None) -> pd.DataFrame:
        """Return the standardised residuals, with their influence and Q-Q positions.

        `level` is "area" or "unit". For units, a loaded fit needs its `model` again.
        """
        check_choice("level", level, ("area", "unit"))
        if level == "area":
            return self._tables["areas"].copy()
        fitter, fitted = self._with_model(model)
        data = fitter.data
        tables = []
        in_file = data.survey.table.frame.index[data.rows]  # some rows have no place in the design
        rows = {"row": in_file, "area": data.areas.labels[data.area]}
        for name, columns in fitted.describe().units.items():
            quantiles = {"normal_quantile": normal_quantiles(columns["residual"])}
            table = pd.DataFrame(rows | {"indicator": name} | columns | quantiles)
            tables.append(table.sort_values("row"))
        return pd.concat(tables, ignore_index=True)

    def to_arviz(self, *, thin: int = 1, model: FittedModel | None = None) -> Any:
        """Return the draws with the groups that `az.loo`, `az.compare` and predictive plots read.

        The log likelihood is by area, with its effect integrated out, and each record has its
        replicates. `thin` keeps one draw in so many. A loaded fit needs its `model` again.
        """
        posterior = self.require_posterior("to_arviz")
        fitter = self._with_model(model)[0]
        data, response = fitter.data, fitter.data.responses[0]

        def replicates(draws: Draws) -> Replicates:
            check_stored(len(draws["beta"]), len(data.rows), "Raise `thin`.")
            again = fitter.assessment.replicate(draws, stream(self.origin.seed, "replicates"))
            order = np.argsort(data.rows)  # of the file
            values = data.rows[order], response.values[order], again[..., order]
            records = {response.name: ("record", *values)}
            return Replicates(data.areas.labels, fitter.assessment.log_marginal(draws), records)

        return posterior.to_arviz(thin, replicates)

    @property
    def _is_assessed(self) -> bool:
        """Whether the criteria and the checks hold for this fit's posterior."""
        return True

    def _assessed(self, figure: Callable[[Assessment, Posterior], T]) -> T | None:
        if not (self._live and self.posterior and self._is_assessed):
            return None
        fitter = self._live[0]
        return figure(fitter.assessment, fitter.as_assessed(self.posterior))

    @cached_property
    def criteria(self) -> Criteria | None:
        return self._assessed(Assessment.criteria)

    @cached_property
    def _loo(self) -> LOO | None:
        return self._assessed(Assessment.loo)

    def estimates(self, level: float = 0.95) -> pd.DataFrame:
        """Refuse at any `level`, because a unit-level model's estimates need a population."""
        raise SpecError("Estimates need a population: use fit.predict(population).estimates().")

    def _shown_parameters(self, level: float) -> pd.DataFrame:
        return self.parameters(level)

    def method_figures(self) -> dict[str, Any]:
        table = self._parameters(0.95)
        table = table[table["indicator"].isin(table["indicator"].head(1))]
        figures: dict[str, Any] = {"seed": self.origin.seed}
        strata = table.groupby("stratum") if "stratum" in table else [(None, table)]
        for stratum, rows in strata:
            sds, beta = rows.set_index("quantity"), rows.query("quantity == 'beta'")
            # Under HB these are posterior means of the variances.
            squares = sds["estimate"] ** 2 + (sds["sd"] ** 2 if self.posterior else 0)
            own = {f"{level}_variance": squares.get(f"{level}_sd") for level in ("area", "unit")}
            if "cluster_sd" in squares:
                own["cluster_variance"] = squares["cluster_sd"]
            own["coefficients"] = dict(zip(beta["term"], beta["estimate"], strict=True))
            if stratum is None:
                figures |= own
            else:
                figures.setdefault("strata", {})[stratum] = own
        if "moran" in self.facts:
            figures["moran"] = self.facts["moran"]
        figures |= {"icc": self.icc, "transform": self.facts["transform"]}
        figures |= self.facts["factor"] or {}
        if "parts" in self.facts:
            figures["parts"] = self.facts["parts"]
        figures |= {"misfits": list(map(str, self._misfits))} | super().method_figures()
        return figures | {"model_checks": self._tables["checks"].to_dict("records")}

    def method_checks(self) -> list[str]:
        transform = self.facts["transform"]
        lines = super().method_checks()
        if parts := self.facts.get("parts"):
            lines.append(f"The model has {listing(parts, 20)}")
        if transform["name"] == "box-cox":
            lines.append(f"Box-Cox power {transform['power']:.4f}")
        skewness, kurtosis = map(self._check_value, ("unit skewness", "unit excess kurtosis"))
        if "moran" in self.facts:
            lines += moran_lines(pd.DataFrame(self.facts["moran"]))
        if not np.isnan(self.icc):
            lines.append(f"Intra-class correlation {self.icc:.3f}")
        if not np.isnan(skewness):
            lines.append(f"Unit residuals: skewness {skewness:.2f}, excess kurtosis {kurtosis:.2f}")
        return lines + (factor_lines(self.facts["factor"]) if self.facts["factor"] else [])

    def _store(self, stored: Stored) -> None:
        tables = {name: frame_to_json(table) for name, table in self._tables.items()}
        stored.meta |= {"facts": self.facts, "tables": tables}
        checks, loo = self.criteria, self._loo
        if self.posterior:
            self.posterior.store(stored)
        if checks:
            stored.put("constant_data", "discrepancies", "side check", checks.discrepancies)
            left_out = loo and vars(loo) | {"pointwise": frame_to_json(loo.pointwise)}
            stored.meta |= {"dic": asdict(checks.dic), "ppp": asdict(checks.ppp), "loo": left_out}

    @classmethod
    def _restore(cls, stored: Stored, origin: Origin) -> Self:
        meta = stored.meta
        tables = {name: pd.DataFrame(columns) for name, columns in meta["tables"].items()}
        posterior = Posterior.restore(stored) if "sampler" in meta else None
        fit = cls(origin, meta["facts"], tables, posterior)
        if "dic" in meta:
            pairs = stored.get("constant_data", "discrepancies")
            loo = meta["loo"]
            fit._loo = loo and LOO(**loo | {"pointwise": pd.DataFrame(loo["pointwise"])})
            fit.criteria = Criteria(DIC(**meta["dic"]), UnitPPP(**meta["ppp"]), pairs)
        return fit


def _unpadded(term: str) -> str:
    """Drop a term's leading zeros, because a saved fit may have read the level 02 as 2."""
    return re.sub(r"(\[(T\.)?)0+(?=\d)", r"\1", term)


def _same_model(saved: dict[str, Any], given: dict[str, Any]) -> bool:
    """Return whether two signatures agree. An option newer than the saved one must be off."""
    later = [
        value for name, value in given.get("options", {}).items() if name not in saved["options"]
    ]
    return (
        given.get("observed") == saved["observed"]
        and list(map(_unpadded, given["terms"])) == list(map(_unpadded, saved["terms"]))
        and saved["options"].items() <= given["options"].items()
        and not any(later)
        and len(saved["moments"]) == len(given["moments"])
        and np.allclose(saved["moments"], given["moments"], rtol=1e-6, atol=0)
    )

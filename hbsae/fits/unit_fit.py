"""A fitted unit-level model, ready to predict."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from hbsae.arrays import Floats
from hbsae.census.frames import AREAS
from hbsae.census.plans import Fitted
from hbsae.census.population import Population
from hbsae.census.predictors import Effort, predict
from hbsae.components.hierarchy import pooled
from hbsae.errors import ConvergenceWarning, DataError, SpecError, check_choice, check_count, warn
from hbsae.estimators.influence import normal_quantiles
from hbsae.estimators.nested_error_hb import DIMS
from hbsae.estimators.unit_checks import Criteria
from hbsae.fits.prediction import Prediction
from hbsae.indicators.catalogue import Requests, parse_indicators
from hbsae.mcmc import criteria
from hbsae.mcmc.compat import inference_data
from hbsae.mcmc.diagnostics import Diagnostics
from hbsae.mcmc.posterior import get_run, put_run
from hbsae.mcmc.run import Run
from hbsae.parallel import Workers, check_workers
from hbsae.results.base import BaseResult, Origin
from hbsae.results.flags import Flags
from hbsae.results.layout import Estimates
from hbsae.results.storage import Stored, frame_to_json
from hbsae.seeds import resolve_seed
from hbsae.survey.factor import factor_lines

if TYPE_CHECKING:
    from hbsae.models.unit_model import UnitModel

METHOD_NAMES = {"hb": "HB", "eb": "EB", "fast-eb": "Fast EB", "ell": "ELL"}
_SIMULATIONS = {"hb": 1200, "eb": 200, "fast-eb": 200, "ell": 200}
DEFAULT_BOOTSTRAP = 200


@dataclass(frozen=True, eq=False)
class Sampled:
    """The part of a fit that only hierarchical Bayes has."""

    run: Run
    assess: Callable[[], Criteria]

    @cached_property
    def criteria(self) -> Criteria:
        return self.assess()


class UnitFit(BaseResult):
    """Parameters and checks. Neither it nor its saved file holds any of the survey's records."""

    kind = "unit-fit"

    def __init__(
        self,
        origin: Origin,
        facts: dict[str, Any],
        tables: dict[str, pd.DataFrame],
        sampled: Sampled | None,
        live: "tuple[UnitModel, Fitted] | None" = None,
    ) -> None:
        super().__init__(origin)
        self.method = facts["method"]
        self.facts, self._tables, self._sampled, self._live = facts, tables, sampled, live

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
        model: "UnitModel | None" = None,
    ) -> Prediction:
        """Estimate indicators, by default the mean, for every area of a population.

        Parameters
        ----------
        population
            A `Population`. Fast EB can do without, and then resamples the survey.
        indicators
            As for `Survey.direct`.
        simulations, bootstrap, seed
            To override the model's and the fit's own.
        workers
            A number of cores (all by default), or a Dask `Client`. It does not change the results.
        model
            For a fit that was loaded from a file: the same model, built again on its survey.
        """
        (model, fitted), options = self._with_model(model), self.origin.options
        parsed = parse_indicators(indicators)
        simulations = options["simulations"] if simulations is None else simulations
        bootstrap = options["bootstrap"] if bootstrap is None else bootstrap
        check_effort(simulations, bootstrap)
        check_workers(workers)
        count = simulations or _SIMULATIONS[self.method]
        if self._sampled:
            # The same number from each chain, evenly spaced; beyond its length, draws repeat.
            all_draws = self._sampled.run.chains.draws
            chains, length = all_draws["beta"].shape[:2]
            each = -(-count // chains)
            draws = {k: v[:, np.arange(each) * length // each] for k, v in all_draws.items()}
            count, fitted = each * chains, model._fitted(self.method, options["seed"], draws)
        replicates = DEFAULT_BOOTSTRAP if bootstrap is None else int(bootstrap)
        seed = resolve_seed(options["seed"] if seed is None else seed)
        effort = Effort(seed, int(count), replicates, workers, progress)
        predicted = predict(model._data, fitted, self.method, options, population, parsed, effort)
        warn(*predicted.notes)
        self.warn_unless_converged()
        options = options | {
            "seed": seed,
            "simulations": count,
            "bootstrap": replicates if self.method.endswith("eb") else None,
            "indicators": {name: each.options for name, each in parsed.items()},
        }
        areas = len(predicted.reported[AREAS].direct.areas)
        title = f"{self.origin.title}, predicted for {areas:,} areas"
        origin = Origin.now(title, options, [*self.warnings, *predicted.notes])
        return Prediction(origin, self, predicted)

    def _with_model(self, model: "UnitModel | None") -> "tuple[UnitModel, Fitted]":
        if model is None:
            if self._live is None:
                raise SpecError(
                    "A saved fit holds none of the survey's records. Build the same model again, "
                    "and pass it as model=."
                )
            return self._live
        if not _same_model(self.facts["signature"], getattr(model, "_signature", {})):
            raise SpecError("That is not the model, or not the survey, that this fit came from.")
        draws = self._sampled.run.chains.draws if self._sampled else None
        return model, model._fitted(self.method, self.origin.options["seed"], draws)

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """The coefficients and the two sds, on the transformed scale."""
        self.warn_unless_converged()
        return self._parameters(level)

    def _parameters(self, level: float) -> pd.DataFrame:
        if self._sampled is None:
            table = self._tables["parameters"]
            values = Estimates.normal(table["estimate"].to_numpy(), table["sd"].to_numpy(), level)
        else:
            table, draws = self.diagnostics.table, self._sampled.run.chains.draws
            table = table.loc[table["quantity"] != "effect", ["quantity", "indicator", "term"]]
            columns = [pooled(draws[name]) for name in DIMS if name in draws and name != "effect"]
            values = Estimates.from_draws(
                np.hstack([c.reshape(len(c), -1) for c in columns]), level
            )
        return table.assign(**vars(values))

    def checks(self) -> pd.DataFrame:
        """The intra-class correlation, the residuals' shape at both levels, and ELL's tests."""
        return self._tables["checks"].copy()

    @property
    def icc(self) -> float:
        """σu² / (σu² + σe²) of the formula's variable, averaged over any strata."""
        return self._check_value("icc")

    def _check_value(self, check: str) -> float:
        table = self._tables["checks"]
        rows = (table["check"] == check) & (table["indicator"] == table["indicator"].iloc[0])
        return float(table.loc[rows, "value"].mean())

    def residuals(self, level: str = "area", model: "UnitModel | None" = None) -> pd.DataFrame:
        """Standardised residuals by "area" or by "unit", with their influence and Q-Q positions."""
        check_choice("level", level, ("area", "unit"))
        if level == "area":
            return self._tables["areas"].copy()
        model, fitted = self._with_model(model)
        data, tables = model._data, []
        rows = {"row": data.rows, "area": data.areas.labels[data.layout.groups.codes]}
        for name, columns in model._describe(fitted).units.items():
            quantiles = {"normal_quantile": normal_quantiles(columns["residual"])}
            tables.append(pd.DataFrame(rows | {"indicator": name} | columns | quantiles))
        return pd.concat(tables, ignore_index=True)

    def _discrepancies(self) -> Floats:
        assert self._sampled is not None
        return self._sampled.criteria.discrepancies

    def _chain(self, row: int) -> Floats:
        """The draws (chain, draw) of a row of the diagnostics."""
        draws = self._needs_chains("A trace").run.chains.draws
        parts = [draws[name].reshape(*draws[name].shape[:2], -1) for name in DIMS if name in draws]
        return np.concatenate(parts, axis=-1)[..., row]

    def estimates(self, level: float = 0.95) -> pd.DataFrame:
        """A unit-level fit has none of its own: they belong to a population."""
        raise SpecError("Estimates need a population: use fit.predict(population).estimates().")

    def _needs_chains(self, what: str) -> Sampled:
        if self._sampled is None:
            raise SpecError(f"{what} needs method = 'hb', and this fit is by '{self.method}'.")
        self.warn_unless_converged()
        return self._sampled

    @property
    def converged(self) -> bool:
        return self._sampled is None or self._sampled.run.diagnostics.converged

    @property
    def diagnostics(self) -> Diagnostics:
        """R-hat, ESS and MCSE of the parameters and area effects, and divergences."""
        return (self._sampled or self._needs_chains("Diagnostics")).run.diagnostics

    def warn_unless_converged(self) -> None:
        if not self.converged:
            warn(self.diagnostics.verdict, category=ConvergenceWarning)

    def dic(self) -> criteria.DIC:
        """On the variable's own scale, so that transforms can be compared."""
        return self._needs_chains("DIC").criteria.dic

    def ppp(self) -> criteria.UnitPPP:
        """Posterior predictive p-values of the residuals' area means, skewness and kurtosis."""
        return self._needs_chains("A posterior predictive p-value").criteria.ppp

    def loo(self) -> criteria.LOO:
        """Leave-one-area-out cross-validation, with each area's effect integrated out."""
        loo = self._needs_chains("Leave-one-area-out").criteria.loo
        if loo is None:
            raise DataError(criteria.TOO_FEW_DRAWS)
        warn(*loo.warnings)
        return loo

    @cached_property
    def idata(self) -> Any:
        """For ArviZ: the draws of beta, area_sd, unit_sd and effect."""
        self._needs_chains("idata")
        return inference_data({k: v.copy(deep=True) for k, v in self.stored().datasets().items()})

    def _shown(self, level: float, flags: Flags | None) -> pd.DataFrame:
        return (
            self._parameters(level)
            .map(lambda v: f"{v:.5g}" if isinstance(v, float) else v)
            .replace("nan", "")
            .fillna("")
        )

    def method_figures(self) -> dict[str, Any]:
        table = self._parameters(0.95)
        table = table[table["indicator"] == table["indicator"].iloc[0]]
        figures: dict[str, Any] = {"seed": self.origin.options["seed"]}
        strata = table.groupby("stratum") if "stratum" in table else [(None, table)]
        for stratum, rows in strata:
            sds, beta = rows.set_index("quantity"), rows.query("quantity == 'beta'")
            # Under HB these are posterior means of the variances.
            squares = sds["estimate"] ** 2 + (sds["sd"] ** 2 if self._sampled else 0)
            own = {f"{level}_variance": squares.get(f"{level}_sd") for level in ("area", "unit")}
            own["coefficients"] = dict(zip(beta["term"], beta["estimate"], strict=True))
            if stratum is None:
                figures |= own
            else:
                figures.setdefault("strata", {})[stratum] = own
        figures |= {"icc": self.icc, "transform": self.facts["transform"]}
        figures |= self.facts["factor"] or {}
        if sampled := self._sampled:
            figures |= sampled.run.summary() | {
                "dic": sampled.criteria.dic.dic,
                "p_d": sampled.criteria.dic.p_d,
            }
            ppp = sampled.criteria.ppp
            figures |= {
                "ppp": ppp.overall,
                "ppp_skewness": ppp.skewness,
                "ppp_kurtosis": ppp.kurtosis,
            }
        return figures | {"model_checks": self._tables["checks"].to_dict("records")}

    def method_checks(self) -> list[str]:
        transform, lines = self.facts["transform"], []
        if sampled := self._sampled:
            lines = [
                *sampled.run.lines(),
                *criteria.lines(sampled.criteria.dic, sampled.criteria.ppp.overall),
            ]
        if transform["name"] == "box-cox":
            lines.append(f"Box-Cox power {transform['power']:.4f}")
        skewness, kurtosis = map(self._check_value, ("unit skewness", "unit excess kurtosis"))
        lines.append(f"Intra-class correlation {self.icc:.3f}")
        if not np.isnan(skewness):
            lines.append(f"Unit residuals: skewness {skewness:.2f}, excess kurtosis {kurtosis:.2f}")
        return lines + (factor_lines(self.facts["factor"]) if self.facts["factor"] else [])

    def _store(self, stored: Stored) -> None:
        tables = {name: frame_to_json(table) for name, table in self._tables.items()}
        stored.meta |= {"facts": self.facts, "tables": tables}
        if sampled := self._sampled:
            put_run(stored, sampled.run, DIMS)
            stored.coords |= self.facts["coords"]
            stored.put("constant_data", "discrepancies", "side check", self._discrepancies())
            loo = sampled.criteria.loo and vars(sampled.criteria.loo) | {
                "pointwise": frame_to_json(sampled.criteria.loo.pointwise)
            }
            stored.meta |= {
                "dic": asdict(sampled.criteria.dic),
                "ppp": asdict(sampled.criteria.ppp),
                "loo": loo,
            }

    @classmethod
    def _restore(cls, stored: Stored, origin: Origin) -> Self:
        meta, sampled = stored.meta, None
        if "dic" in meta:
            loo = meta["loo"] and criteria.LOO(**meta["loo"])
            loo = loo and replace(loo, pointwise=pd.DataFrame(meta["loo"]["pointwise"]))
            dic, ppp = criteria.DIC(**meta["dic"]), criteria.UnitPPP(**meta["ppp"])
            pairs = stored.get("constant_data", "discrepancies")
            sampled = Sampled(get_run(stored), partial(Criteria, dic, loo, ppp, pairs))
        tables = {name: pd.DataFrame(columns) for name, columns in meta["tables"].items()}
        return cls(origin, meta["facts"], tables, sampled)


def check_effort(simulations: int | None, bootstrap: int | None) -> None:
    if simulations is not None:
        check_count("simulations", simulations, 2)
    if bootstrap is not None:
        check_count("bootstrap (unless 0)", bootstrap, 0 if bootstrap == 0 else 2)


def _same_model(saved: dict[str, Any], given: dict[str, Any]) -> bool:
    """Only the saved options count, so that a later release may add others."""
    return (
        all(given.get(key) == saved[key] for key in ("observed", "terms"))
        and saved["options"].items() <= given["options"].items()
        and len(saved["moments"]) == len(given["moments"])
        and np.allclose(saved["moments"], given["moments"], rtol=1e-6, atol=0)
    )

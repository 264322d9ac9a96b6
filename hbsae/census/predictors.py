"""From a fitted model and a population to each method's estimates."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats
from hbsae.census import frames, parts
from hbsae.census.empirical_best import Bootstrap, EmpiricalBest, mean_and_variance
from hbsae.census.generation import Simulated, Simulator
from hbsae.census.parts import store_for
from hbsae.census.plans import Fitted, Plan
from hbsae.census.population import Population
from hbsae.census.subsampling import Census, Resample, Subsample
from hbsae.components.unit_data import UnitData
from hbsae.errors import SpecError, listing
from hbsae.indicators.catalogue import Indicator
from hbsae.indicators.distribution import Groups
from hbsae.limits import check_memory, check_stored
from hbsae.parallel import Workers, cores, is_cluster
from hbsae.seeds import stream
from hbsae.survey.estimation import estimate_directly
from hbsae.tables.direct_table import DirectTable

SUBSAMPLE_FLOOR = 50
_BOOTSTRAP_POPULATION = 2000


@dataclass(frozen=True, eq=False)
class Reported:
    """One grouping's estimates (group, indicator). HB and ELL keep their draws."""

    direct: DirectTable
    estimate: Floats
    sd: Floats
    draws: Floats | None
    errors: Floats | None  # of the EB methods' bootstrap replicates


@dataclass(frozen=True)
class Effort:
    seed: int
    simulations: int
    bootstrap: int
    workers: Workers
    progress: bool


@dataclass
class Predicted:
    reported: dict[str, Reported] = field(default_factory=dict)
    covariate_check: pd.DataFrame = field(default_factory=pd.DataFrame)
    figures: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def predict(
    data: UnitData,
    fitted: Fitted,
    method: str,
    options: dict[str, Any],
    population: Population | None,
    indicators: dict[str, Indicator],
    effort: Effort,
) -> Predicted:
    _check_request(data, method, population, indicators)
    if population is None:
        return _predict(
            data, fitted, method, options, None, frames.survey_frame(data), indicators, effort
        )
    rows = int(population.sizes.sum())
    _check_size(data, method, population, indicators, effort)
    with store_for(rows, population.scratch, shared=is_cluster(effort.workers)) as store:
        frame = frames.population_frame(
            data,
            population,
            store,
            ell=fitted.by_cluster,
            strata=fitted.strata,
            # Putting the sampled values back would put their outliers back too.
            finite=not options.get("robust"),
            progress=effort.progress,
        )
        return _predict(data, fitted, method, options, population, frame, indicators, effort)


def _needs_everyone(indicators: dict[str, Indicator], grouped: bool) -> bool:
    return any(each.national or (grouped and not each.additive) for each in indicators.values())


def _check_size(
    data: UnitData,
    method: str,
    population: Population,
    indicators: dict[str, Indicator],
    effort: Effort,
) -> None:
    grouped, rows = bool(population.grouping_ids), int(population.sizes.sum())
    cells = len(indicators) * (len(population.areas) + grouped * len(population.combinations))
    check_stored(effort.simulations, cells, "Lower `simulations`.")
    check_stored(effort.bootstrap * method.endswith("eb"), 2 * cells, "Lower `bootstrap`.")
    if method != "fast-eb" and _needs_everyone(indicators, grouped):
        each_row = 16.0 * (len(data.design.terms) + 8) + 120 * cores(effort.workers)
        check_memory(
            rows * each_row,
            f"Generating all {rows:,.0f} units at once, as relative lines, fuzzy indices, and "
            "inequality within `groups` require,",
            "Use method = 'fast-eb', or give an absolute `line` and leave out the others.",
        )


def _predict(
    data: UnitData,
    fitted: Fitted,
    method: str,
    options: dict[str, Any],
    population: Population | None,
    frame: frames.Frame,
    indicators: dict[str, Indicator],
    effort: Effort,
) -> Predicted:
    result = Predicted(covariate_check=frame.covariate_check, notes=list(frame.notes))
    direct = {
        name: _direct(data, each, indicators, effort) for name, each in frame.reporting.items()
    }

    count = len(data.responses) if any(each.uses_score for each in indicators.values()) else 1
    responses = data.responses[:count]
    observed = np.array([response.values for response in responses])
    census = _census(data, frame, method, population, options.get("subsample"))
    if method != "fast-eb" and _needs_everyone(indicators, len(frame.reporting) > 1):
        census = census.whole()
    simulator, draws, errors = Simulator(census, indicators, observed), None, None
    plan = fitted.plan(frame, count)
    if count == 2:
        result.figures["score_correlations"] = dict(
            zip(("area", "unit"), plan.correlations, strict=True)
        )

    simulated: Simulated | None
    if method in ("hb", "ell"):
        simulated = simulator.run(
            plan.source, effort.seed, effort.simulations, effort.workers, effort.progress
        )
        draws = simulated.values
        estimate, sd = mean_and_variance(draws)[0], _sd(draws)
    else:
        predictor = EmpiricalBest(simulator, method == "eb", effort.simulations)
        estimate, _, simulated = predictor.predict(
            plan.source(0, stream(effort.seed, "estimates")),
            effort.seed,
            effort.workers,
            effort.progress,
        )
        mse, errors = _mse(data, frame, predictor, plan, effort, result)
        sd = np.sqrt(mse) + 0 * estimate
    if simulated is not None:
        _describe(simulated, responses[0].transform.name, frame, result)
    ends = np.cumsum([len(each.areas) for each in direct.values()])
    for (name, table), end in zip(direct.items(), ends, strict=True):
        rows = slice(end - len(table.areas), end)
        drawn, erred = (None if each is None else each[:, rows] for each in (draws, errors))
        table = replace(table, people=frame.people[rows], people_replicates=None)
        result.reported[name] = Reported(table, estimate[rows], sd[rows], drawn, erred)
    return result


def _sd(draws: Floats) -> Floats:
    mean = mean_and_variance(draws)[0]
    return np.sqrt(mean_and_variance((draws - mean) ** 2)[0])


def _check_request(
    data: UnitData, method: str, population: Population | None, indicators: dict[str, Indicator]
) -> None:
    if population is None and method != "fast-eb":
        raise SpecError("Prediction needs a population. Only method = 'fast-eb' can do without.")
    if not isinstance(population, Population | None):
        raise SpecError("population must be made by hbsae.Population(table, area=...).")
    scored = [name for name, each in indicators.items() if each.uses_score]
    if scored and data.sample.score is None:
        raise SpecError(f"{listing(scored)} needs the survey's `score` or `deprivation_items`.")
    needs_income = [n for n, i in indicators.items() if i.alpha is not None and i.uses_income]
    if needs_income and data.sample.income is data.sample.score:
        raise SpecError(
            f"{listing(needs_income)} needs incomes. Model those, and the score follows."
        )
    if data.sample.unit == "fraction" and (
        {each.kind for each in indicators.values()} != {"mean"}
        or (population and population.of_means)
    ):
        raise SpecError(
            "The logistic model predicts the mean, which is the proportion, from a population with "
            "a row for each unit. Leave out other indicators, and `size`."
        )
    if population is not None and population.of_means:
        linear = data.responses[0].transform.name == "none"
        if (
            not linear
            or method not in ("hb", "eb")
            or {i.kind for i in indicators.values()} != {"mean"}
        ):
            raise SpecError(
                "A population of area means gives only the mean of an untransformed variable, by "
                "method 'hb' or 'eb'. Anything else needs a row for each unit."
            )


def _census(
    data: UnitData,
    frame: frames.Frame,
    method: str,
    population: Population | None,
    size: int | None,
) -> Census:
    if method != "fast-eb":
        return Census(frame.parts, len(frame.people))
    sampled = np.zeros(frame.effects, int)
    sampled[frame.place] = data.layout.groups.sizes
    sampled = sampled[: len(frame.areas)]
    sizes = np.maximum(sampled, SUBSAMPLE_FLOOR) if size is None else np.full_like(sampled, size)
    return (Resample if population is None else Subsample)(frame.parts, len(frame.people), sizes)


def _for_bootstrap(
    simulator: Simulator, frame: frames.Frame, effort: Effort, notes: list[str]
) -> Simulator:
    """Fast EB's bootstrap needs a true value from everyone, which is what fast EB avoids."""
    census = simulator.census
    if not isinstance(census, Subsample):
        return simulator
    if sum(part.size for part in census.parts) <= parts.HELD_ROWS:
        return replace(simulator, census=census.whole())
    sizes = np.maximum(_BOOTSTRAP_POPULATION, 20 * census.sizes)
    rows = min(sizes.sum(), sum(part.size for part in census.parts))
    check_memory(250.0 * rows * cores(effort.workers), "The bootstrap", "Set bootstrap = 0.")
    notes.append(
        f"The bootstrap lets {_BOOTSTRAP_POPULATION:,} or more units of each area stand in for "
        "this large census, so the sds are slightly too large."
    )
    return replace(simulator, census=census.reduced(sizes, stream(effort.seed, "stand-in")))


def _mse(
    data: UnitData,
    frame: frames.Frame,
    predictor: EmpiricalBest,
    plan: Plan,
    effort: Effort,
    result: Predicted,
) -> tuple[Floats, Floats | None]:
    mse, errors, failed = np.array(np.nan), None, 0
    if effort.bootstrap == 0:
        result.notes.append("bootstrap = 0, so these estimates have no sd, CV or interval.")
    else:
        assert plan.model is not None
        assert plan.refit is not None
        sample, shares = frames.survey_units(data, frame.place), None
        if data.factor is not None:
            sizes = frame.people[: len(frame.areas)]
            sizes = sizes if len(sizes) == frame.effects else np.ones(frame.effects)
            shares = sizes / sizes.sum()
        simulator = _for_bootstrap(predictor.simulator, frame, effort, result.notes)
        predictor = replace(predictor, simulator=simulator)
        bootstrap = Bootstrap(predictor, plan.model, sample, plan.refit, effort.seed, shares)
        mse, errors = bootstrap.mse(effort.bootstrap, effort.workers, effort.progress)
        failed = effort.bootstrap - len(errors)
    if failed:
        result.notes.append(
            f"{failed} of {effort.bootstrap} bootstrap refits failed, and are left out of the MSE."
        )
    result.figures["failed_refits"] = failed
    return mse, errors if failed < effort.bootstrap else None


def _describe(simulated: Simulated, transform: str, frame: frames.Frame, result: Predicted) -> None:
    share = simulated.without_inverse / simulated.generated
    if transform == "box-cox":
        result.figures["share_without_inverse"] = share
    if share:
        result.notes.append(
            f"{simulated.without_inverse:,} generated values ({100 * share:.2g}%) had no Box-Cox "
            "inverse. They were set to the lower limit, or under a negative power to the survey's "
            "largest value."
        )
    if (undefined := np.isnan(simulated.values).any(axis=(0, 2))).any():
        labels = np.concatenate(
            [each.areas.labels.astype(object) for each in frame.reporting.values()]
        )
        result.notes.append(
            "An indicator is undefined in some generated populations in "
            f"{listing(labels[undefined])}, as the median gap is when no one is poor, or any is "
            "for a group that fast EB's subsample misses. Their estimates use the other "
            "populations."
        )


def _direct(
    data: UnitData, reporting: frames.Reporting, indicators: dict[str, Indicator], effort: Effort
) -> DirectTable:
    """The survey's own estimates for the groups, blank where it has no rows."""
    sample, count = data.sample, len(reporting.areas)
    codes = np.full(len(sample.weights), count)  # an extra group takes all the other rows
    if reporting.survey_codes is not None:
        codes[data.rows] = np.where(reporting.survey_codes < 0, count, reporting.survey_codes)
    sizes = None
    if sample.known_sizes is not None:  # those of the survey's areas, added up where they nest
        own, inside = sample.groups.codes[data.rows], codes[data.rows]
        pairs = np.unique(np.column_stack([own, inside]), axis=0)
        if len(pairs) == len(np.unique(own)):
            sizes = Groups(pairs[:, 1], count + 1).total(sample.known_sizes[pairs[:, 0]])
    padded = reporting.areas.frame.iloc[[*range(count), 0]]
    regrouped = replace(
        sample,
        areas=replace(reporting.areas, frame=padded),
        groups=Groups(codes, count + 1),
        known_sizes=sizes,
    )
    table = estimate_directly(
        regrouped, indicators, effort.seed, effort.workers, effort.progress
    ).direct
    unknown = np.nan if reporting.survey_codes is None else 0
    arrays = {
        name: getattr(table, name)[:count] for name in ("values", "covariance", "n_effective")
    }
    replicates = None if table.bootstrap is None else table.bootstrap[:, :count]
    return replace(
        table, areas=reporting.areas, n=table.n[:count] + unknown, bootstrap=replicates, **arrays
    )

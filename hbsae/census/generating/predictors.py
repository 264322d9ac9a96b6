"""From a fitted model and a population to each method's estimates."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints
from hbsae.census.generating.empirical_best import Bootstrap, EmpiricalBest, mean_and_variance
from hbsae.census.generating.histogram import Bins
from hbsae.census.generating.nation import Nation, from_survey
from hbsae.census.generating.notes import generation_notes
from hbsae.census.generating.pixels import pixel_map
from hbsae.census.generating.plans import Fitted, Plan
from hbsae.census.generating.refits import refit_warnings
from hbsae.census.generating.simulation import Simulated, Simulator
from hbsae.census.generating.two_passes import TwoPasses, fits_histograms, spanning_rows
from hbsae.census.matching import coverage, frames
from hbsae.census.matching.frames import with_periods
from hbsae.census.matching.resolution import AFFORDABLE, Resolution
from hbsae.census.reading import chunks
from hbsae.census.reading.chunks import store_for
from hbsae.census.reading.population import Population
from hbsae.census.subsampling import Census, Resample, Subsample
from hbsae.components.data.records import UnitData
from hbsae.doubts import Doubt
from hbsae.errors import listing
from hbsae.indicators.catalogue import Indicator
from hbsae.indicators.distribution import Groups
from hbsae.limits import check_memory, check_stored
from hbsae.parallel import Workers, cores, is_cluster
from hbsae.results.long_tails import LongTails
from hbsae.results.pixel_map import PixelMap
from hbsae.seeds import stream
from hbsae.survey.estimation import estimate_directly
from hbsae.tables.estimates.direct_table import DirectTable

SUBSAMPLE_FLOOR = 50
# A subsample's mean is unbiased, but its other statistics are off by a multiple of 1/n. The worst,
# the quintile share, is about 14% too low with 50 units and 1.4% with 500.
NONLINEAR_FLOOR = 500
_NONLINEAR = ("quantile", "median-gap", "gini", "quintile-share", "function")
_POOLED_NATION = (
    "The national median and ranks behind {} are those of all periods together. For a line that "
    "differs by period, give a column as `line`."
)
_BOOTSTRAP_POPULATION = 2000
_VALUE_BYTES = 120.0  # to generate a value and rank it


@dataclass(frozen=True, eq=False)
class Reported:
    """One grouping's estimates (group, indicator). HB and ELL keep their draws."""

    direct: DirectTable
    estimate: Floats
    sd: Floats
    draws: Floats | None
    errors: Floats | None = None  # of the EB methods' bootstrap replicates

    @classmethod
    def of_draws(cls, direct: DirectTable, draws: Floats) -> "Reported":
        """Summarise the draws in which each indicator is defined."""
        mean = mean_and_variance(draws)[0]
        sd = np.sqrt(mean_and_variance((draws - mean) ** 2)[0])
        tails = LongTails.of(direct, draws)
        sd = np.where(np.isfinite(mean), tails.sds(sd), np.nan)
        return cls(direct, tails.estimates(mean), sd, draws)


@dataclass
class Predicted:
    reported: dict[str, Reported] = field(default_factory=dict)
    covariate_check: pd.DataFrame = field(default_factory=pd.DataFrame)
    figures: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    observed: dict[str, Floats] = field(default_factory=dict)  # any share that keeps its values
    pixels: PixelMap | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictor:
    """One call of `predict`. It has that call's own seed and effort, with defaults filled in.

    `indicators` have been through `checked_request`, and `data` through `with_lines`.
    """

    data: UnitData
    fitted: Fitted
    method: str
    seed: int
    simulations: int
    bootstrap: int  # none but the EB methods have any replicates
    subsample: int | None
    robust: bool
    population: Population | None
    indicators: dict[str, Indicator]
    workers: Workers
    progress: bool
    result: Predicted = field(default_factory=Predicted)

    def run(self) -> Predicted:
        population = self.population
        if population is None:
            return self._predict(frames.survey_frame(self.data))
        fixed_nation = self._why_partial is not None
        subsampled = self.method == "fast-eb"
        resolution = Resolution.of(population, self.indicators, fixed_nation, subsampled)
        if not self.fitted.in_bins:
            resolution = Resolution()
        work = int(resolution.work(population).sum())
        self._check_size(population, work)
        with store_for(work, population.scratch, shared=is_cluster(self.workers)) as store:
            # Putting the sampled values back would put their outliers back too.
            finite = not self.robust
            frame = frames.population_frame(
                self.data,
                population,
                self.indicators,
                store,
                resolution,
                ell=self.fitted.by_cluster,
                strata=self.fitted.strata,
                variances=self.fitted.variances,
                finite=finite,
                workers=self.workers,
                progress=self.progress,
            )
            return self._predict(frame)

    @cached_property
    def _why_partial(self) -> str | None:
        national = any(each.national for each in self.indicators.values())
        return coverage.why_partial(self.data, self.population) if national else None

    @property
    def _grouped(self) -> bool:
        return self.population is not None and bool(self.population.grouping_ids)

    @property
    def _ranks_nation(self) -> bool:
        """Whether the national median or ranks come from each generated population."""
        return not self._why_partial and any(each.national for each in self.indicators.values())

    @property
    def _ranks_groups(self) -> bool:
        """Whether a group's value cannot be had from those of the chunks that it spans."""
        return self._grouped and not all(each.additive for each in self.indicators.values())

    def _needs_everyone(self, work: int) -> bool:
        """Return whether to generate the census whole: it is small, or histograms will not do."""
        if self.method == "fast-eb" or not (self._ranks_nation or self._ranks_groups):
            return False
        streams = not self._grouped or all(map(fits_histograms, self.indicators.values()))
        return work <= AFFORDABLE or not streams

    def _check_size(self, population: Population, work: int) -> None:
        rows = len(population.areas) + (len(population.combinations) if self._grouped else 0)
        cells = len(self.indicators) * rows
        check_stored(self.simulations, cells, "Lower `simulations`.")
        check_stored(self.bootstrap, 2 * cells, "Lower `bootstrap`.")
        if self._needs_everyone(work):
            for_rows = 16.0 * (len(self.data.design.terms) + 8) * float(population.rows.sum())
            check_memory(
                for_rows + work * _VALUE_BYTES * cores(self.workers),
                f"Generating all {population.sizes.sum():,.0f} units at once",
                "Use method = 'fast-eb' or fewer `workers`; or, with `groups`, leave out any "
                "function of your own and any median gap whose line is a column.",
            )

    def _predict(self, frame: frames.Frame) -> Predicted:
        data, result, seed = self.data, self.result, self.seed
        result.covariate_check = frame.covariate_check
        result.notes = list(frame.notes)
        direct = {name: self._direct(each) for name, each in frame.reporting.items()}
        if data.areas.time is not None:
            areas = with_periods(direct[frames.AREAS].areas, data.areas)
            direct[frames.AREAS] = replace(direct[frames.AREAS], areas=areas)
            if national := [name for name, each in self.indicators.items() if each.national]:
                result.notes.append(_POOLED_NATION.format(listing(national)))
        count = len(data.responses) if any(i.uses_score for i in self.indicators.values()) else 1
        observed = np.array([response.values for response in data.responses[:count]])
        estimated, possible = self._nations()
        simulator = self._simulator(frame, observed, possible)
        plan = self.fitted.plan(frame, count)
        simulations = self.simulations
        result.notes += plan.notes
        if count == 2:
            of_effects, of_errors = plan.correlations
            result.figures["score_correlations"] = {"area": of_effects, "unit": of_errors}
        simulated: Simulated | None
        if self.method in ("hb", "ell"):
            simulated = simulator.run(plan.source, seed, simulations, self.workers, self.progress)
            draws = simulated.values
            result.pixels = self._pixels(frame, plan)
        else:
            simulator = replace(simulator, nations=estimated)
            best = EmpiricalBest(simulator, self.method == "eb", simulations)
            draws = None
            draw = plan.source(0, stream(seed, "estimates"))
            estimate, _, simulated = best.predict(draw, seed, self.workers, self.progress)
            mse, errors = self._mse(frame, best, plan, possible)
            sd = np.where(np.isfinite(estimate), np.sqrt(mse), np.nan)
        if simulated is not None and simulated.generated:
            figures, notes = generation_notes(simulated, data.responses[0].transform.name, frame)
            result.figures |= figures
            result.notes += notes
        ends = np.cumsum([len(t.areas) for t in direct.values()])
        for (name, table), end in zip(direct.items(), ends, strict=True):
            rows = slice(end - len(table.areas), end)
            table = table.for_population(frame.people[rows])
            if frame.observed is not None:
                result.observed[name] = frame.observed[rows] / frame.people[rows]
            if draws is not None:
                result.reported[name] = Reported.of_draws(table, draws[:, rows])
            else:
                own = None if errors is None else errors[:, rows]
                result.reported[name] = Reported(table, estimate[rows], sd[rows], None, own)
        return result

    def _pixels(self, frame: frames.Frame, plan: Plan) -> PixelMap | None:
        grid = self.population.grid if self.population else None
        if grid is None or self.method != "hb" or not self.fitted.in_bins:
            return None
        return pixel_map(
            grid,
            frame.chunks,
            self.indicators,
            plan.source,
            draws=self.simulations,
            seed=self.seed,
            workers=self.workers,
            progress=self.progress,
        )

    def _nations(self) -> tuple[list[Nation], list[Nation]]:
        """Return the survey's estimate of the nation and what it may truly be, or neither."""
        if self._why_partial is None:
            return [], []
        estimate, possible = from_survey(self.data.sample, self.indicators, self.seed)
        names = [name for name, each in self.indicators.items() if each.national]
        self.result.notes.append(coverage.nation_note(self._why_partial, names, estimate.median))
        self.result.notes += coverage.unmeasured_notes(self.data)
        spread = float(np.std([each.median for each in possible]))
        self.result.figures["national_median"] = {"estimate": estimate.median, "sd": spread}
        return [estimate], possible

    def _simulator(self, frame: frames.Frame, observed: Floats, nations: list[Nation]) -> Simulator:
        if self.method == "fast-eb":
            return Simulator(self._subsample(frame), self.indicators, observed, nations)
        census = Census(frame.chunks, len(frame.people))
        if self._needs_everyone(sum(census.sections)):
            census = census.whole()
        if self.population is not None and self.population.counts_name is not None:
            most = max(census.sections)  # which is known only now that the cells are read
            check_memory(
                most * _VALUE_BYTES * cores(self.workers),
                f"Generating {most:,} values at once for the cells of {self.population.name}",
                "Use method = 'fast-eb', or fewer `workers`.",
            )
        several = len(census.chunks) > 1
        spanning: Ints = np.zeros(0, np.intp)
        if several and self._ranks_groups:
            spanning = spanning_rows(census.chunks, self.workers)
        if not (several and self._ranks_nation) and not len(spanning):
            return Simulator(census, self.indicators, observed, nations)
        responses = {"income": self.data.responses[0]}
        if any(each.uses_score for each in self.indicators.values()):
            responses["score"] = self.data.responses[-1]
        bins = {name: Bins.of(each.transform, each.modelled) for name, each in responses.items()}
        return TwoPasses(census, self.indicators, observed, nations, bins=bins, spanning=spanning)

    def _subsample(self, frame: frames.Frame) -> Census:
        nonlinear = [name for name, each in self.indicators.items() if _is_nonlinear(each)]
        sizes = self._subsample_sizes(frame, NONLINEAR_FLOOR if nonlinear else SUBSAMPLE_FLOOR)
        available = np.inf if self.population is None else self.population.sizes
        if nonlinear and (sizes < np.minimum(available, NONLINEAR_FLOOR)).any():
            text = (
                f"subsample = {sizes.min()} is too small for {listing(nonlinear)}: a small "
                "subsample's quantiles and inequality are biased, and the intervals may miss. "
                f"Raise it to {NONLINEAR_FLOOR}, or leave it out."
            )
            self.result.notes.append(Doubt(text, "subsample", nonlinear))
        kind = Resample if self.population is None else Subsample
        return kind(frame.chunks, len(frame.people), sizes)

    def _subsample_sizes(self, frame: frames.Frame, floor: int) -> Ints:
        """Return each area's size: `subsample`, or else the survey's but at least `floor`."""
        sampled = np.zeros(frame.effects, int)
        sampled[frame.place] = self.data.layout.groups.sizes
        sampled = sampled[: len(frame.areas)]
        size = self.subsample
        return np.maximum(sampled, floor) if size is None else np.full_like(sampled, size)

    def _for_bootstrap(self, frame: frames.Frame, census: Census) -> Census:
        """Return the census that gives the bootstrap its true values, for which a subsample of
        fast EB is too small.
        """
        if not isinstance(census, Subsample):
            return census
        if (everyone := sum(chunk.size for chunk in census.chunks)) <= chunks.HELD_ROWS:
            return census.whole()
        sizes = np.maximum(
            _BOOTSTRAP_POPULATION, 20 * self._subsample_sizes(frame, SUBSAMPLE_FLOOR)
        )
        needed = 250.0 * min(sizes.sum(), everyone) * cores(self.workers)
        check_memory(needed, "The bootstrap", "Set bootstrap = 0.")
        self.result.notes.append(
            f"The bootstrap lets {_BOOTSTRAP_POPULATION:,} or more units of each area stand in for "
            "this large census, so the sds are slightly too large."
        )
        return census.reduced(sizes, stream(self.seed, "stand-in"))

    def _mse(
        self, frame: frames.Frame, best: EmpiricalBest, plan: Plan, nations: list[Nation]
    ) -> tuple[Floats, Floats | None]:
        replicates, result = self.bootstrap, self.result
        shares = None
        result.figures["failed_refits"] = 0
        if replicates == 0:
            result.notes.append("bootstrap = 0, so these estimates have no sd, CV or interval.")
            return np.array(np.nan), None
        assert plan.model is not None
        assert plan.refit is not None
        if self.data.factor is not None:
            sizes = frame.people[: len(frame.areas)]
            sizes = sizes if len(sizes) == frame.effects else np.ones(frame.effects)
            shares = sizes / sizes.sum()
        simulator = replace(
            best.simulator, census=self._for_bootstrap(frame, best.simulator.census)
        )
        best = replace(best, simulator=simulator)
        sample = frames.survey_units(self.data, frame.place, frame.links)
        bootstrap = Bootstrap(best, plan.model, sample, plan.refit, self.seed, shares, nations)
        mse, errors, diverged = bootstrap.mse(replicates, self.workers, self.progress)
        result.figures["failed_refits"] = replicates - len(errors) + diverged
        result.notes += refit_warnings(errors, replicates, list(self.indicators), diverged)
        return mse, errors if len(errors) else None

    def _direct(self, reporting: frames.Reporting) -> DirectTable:
        """Return the survey's own estimates for the groups, blank where it has no rows."""
        sample, rows, count = self.data.sample, self.data.rows, len(reporting.areas)
        codes = np.full(len(sample.weights), count)  # an extra group takes all the other rows
        if reporting.survey_codes is not None:
            codes[rows] = np.where(reporting.survey_codes < 0, count, reporting.survey_codes)
        sizes = None
        if sample.known_sizes is not None:  # those of the survey's areas, added up where they nest
            pairs = np.unique(np.column_stack([sample.groups.codes, codes])[rows], axis=0)
            if len(pairs) == len(np.unique(pairs[:, 0])):
                sizes = Groups(pairs[:, 1], count + 1).total(sample.known_sizes[pairs[:, 0]])
        padded = replace(reporting.areas, frame=reporting.areas.frame.iloc[[*range(count), 0]])
        sample = replace(sample, areas=padded, groups=Groups(codes, count + 1), known_sizes=sizes)
        table = estimate_directly(
            sample, self.indicators, seed=self.seed, workers=self.workers, progress=self.progress
        ).direct
        n = table.n[:count] + (np.nan if reporting.survey_codes is None else 0)
        by_area = ("values", "covariance", "n_effective", "people")
        arrays = {name: getattr(table, name)[:count] for name in by_area}
        for name in ("bootstrap", "people_replicates", "weight_sums", "replicates"):
            if (replicated := getattr(table, name)) is not None:
                arrays[name] = replicated[:, :count]
        return replace(table, areas=reporting.areas, n=n, **arrays)


def _is_nonlinear(indicator: Indicator) -> bool:
    """Return whether an indicator is a statistic that is not a mean over an area's units."""
    own_line = indicator.kind == "poverty-line" and indicator.within_area
    return own_line or indicator.kind in _NONLINEAR

"""The posterior of any model: its draws with their dimensions, their checks, and their saving.

If there are area values `theta`, only those are published. Otherwise the estimates will be computed
from the coefficients and the areas' effects, which must then meet the stricter checks.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hbsae.arrays import Floats, Ints, Mask, double
from hbsae.draws import Draws, pooled
from hbsae.errors import check_count
from hbsae.results.layout import Estimates
from hbsae.results.storage import Stored, frame_to_json
from hbsae.samplers.compat import inference_data
from hbsae.samplers.diagnostics import Diagnostics
from hbsae.samplers.statistics import STATISTICS
from hbsae.samplers.target import Chains

_LABELS = ["quantity", "area", "indicator", "term"]
_PREDICTING = ("beta", "effect", "u")  # a PyMC model of a user's own has `u` for `effect`
_ROUNDING = 1e-12


def _varies(values: Floats) -> Mask:
    """Return False for what is fixed by construction, such as a correlation matrix's diagonal."""
    return ~(np.ptp(values, axis=(0, 1)) <= _ROUNDING * np.abs(values[0, 0]))


def with_exact_constants(draws: Draws) -> Draws:
    """Make constants exact. ArviZ cannot plot one that varies in its last digit."""
    varies = {name: _varies(values) for name, values in draws.items() if name != "theta"}
    constant = {name: draws[name] for name in varies if not varies[name].all()}
    return draws | {name: np.where(varies[name], v, v[0, 0]) for name, v in constant.items()}


def _free_entries(chains: Chains, name: str) -> Ints:
    """Return the positions in a flattened draw that get a row of the diagnostics, in the rows'
    order.
    """
    values, dims = chains.draws[name], chains.dims[name]
    position = np.arange(values[0, 0].size).reshape(values.shape[2:])
    if name == "theta":
        return position.ravel()
    free = _varies(values)
    if len(dims) == 2 and dims[1] == f"other_{dims[0]}":  # symmetric
        free = np.triu(free)
    if "theta" in chains.draws and dims == ("term", "indicator"):  # one regression after another
        position, free = position.T, free.T
    return position[free]


def _columns(chains: Chains, name: str, entries: Ints | None = None) -> Floats:
    """Return the draws (chain, draw, row of the diagnostics) of a variable's free `entries`."""
    flat = chains.draws[name].reshape(*chains.divergences.shape, -1)
    if name == "theta":
        return flat
    return flat[..., _free_entries(chains, name) if entries is None else entries]


def _labels(chains: Chains, name: str, entries: Ints) -> pd.DataFrame:
    """Label the entries. Whatever is neither an entry's area nor its indicator is its term."""
    shape = chains.draws[name].shape[2:]
    table = pd.DataFrame({"quantity": name}, index=entries, columns=_LABELS, dtype=object)
    terms = []
    for dim, index in zip(chains.dims[name], np.unravel_index(entries, shape or 1), strict=False):
        labels = np.asarray(chains.coords.get(dim, range(index.max(initial=0) + 1)), object)[index]
        column = "indicator" if dim.endswith("_indicator") else dim.removeprefix("sampled_")
        if column in ("area", "indicator") and table[column].isna().all():
            table[column] = labels
        else:
            terms.append(labels)
    if terms:
        table["term"] = [", ".join(map(str, parts)) for parts in zip(*terms, strict=True)]
    if "theta" in chains.draws:
        return table.astype(object).assign(primary=name == "theta")
    return table.astype(object).assign(primary=name.rpartition("::")[2] in _PREDICTING)


def diagnose(
    chains: Chains, unchecked: tuple[str, ...] = (), incidental: tuple[str, ...] = ()
) -> Diagnostics:
    free = {name: _free_entries(chains, name) for name in chains.draws if name not in unchecked}
    labels = pd.concat([_labels(chains, *each) for each in free.items()], ignore_index=True)
    draws = [_columns(chains, *each) for each in free.items()]
    present = tuple(name for name in free if name in incidental)
    return Diagnostics.of(labels, draws, int(chains.divergences.sum()), present)


@dataclass(frozen=True, eq=False)
class Posterior:
    chains: Chains
    diagnostics: Diagnostics
    settings: dict[str, Any]  # as run, with nothing left to choose
    notes: tuple[str, ...] = ()

    @property
    def draws(self) -> Draws:
        return pooled(self.chains.draws)

    @property
    def count(self) -> int:
        return self.chains.divergences.size

    def thinned(self, step: int) -> Draws:
        """Return every `step`-th draw of each chain, pooled."""
        return pooled({name: each[:, :: max(1, step)] for name, each in self.chains.draws.items()})

    def trace(self, row: int) -> Floats:
        """Return the draws (chain, draw) behind a row of the diagnostics."""
        quantity = self.diagnostics.table["quantity"]
        before = (quantity[:row] == quantity[row]).sum()
        return double(_columns(self.chains, quantity[row])[..., before])

    def parameters(self, level: float) -> pd.DataFrame:
        """Return a summary of every variable that does not belong to an area."""
        table = self.diagnostics.table
        table = table.loc[table["area"].isna(), ["quantity", "indicator", "term"]]
        columns = [_columns(self.chains, name) for name in table["quantity"].unique()]
        draws = np.dstack([np.empty((*self.chains.divergences.shape, 0)), *columns])
        values = Estimates.from_draws(np.vstack(list(draws)), level)
        return table.reset_index(drop=True).assign(**vars(values))

    def summary(self) -> dict[str, Any]:
        return {
            "seed": self.settings["seed"],
            "engine": self.settings["engine"],
            "converged": self.diagnostics.converged,
            "max_rhat": self.diagnostics.max_rhat,
            "min_ess": self.diagnostics.min_ess,
            "divergences": self.diagnostics.divergences,
            "checks": [asdict(check) for check in self.diagnostics.checks],
            "sampling_cpu_seconds": self.chains.cpu_seconds,
        }

    def lines(self) -> list[str]:
        what = "{chains} chains of {draws:,} draws ({engine}, seed {seed})".format(**self.settings)
        return [what, *repr(self.diagnostics).splitlines()]

    def store(self, stored: Stored, thin: int = 1) -> None:
        chains, divergences = self.chains, self.chains.divergences[:, ::thin]
        for name, values in chains.draws.items():
            stored.put("posterior", name, ("chain", "draw", *chains.dims[name]), values[:, ::thin])
        stored.put("sample_stats", "diverging", "chain draw", divergences > 0)
        stored.put("sample_stats", "divergences", "chain draw", divergences)
        count, length = divergences.shape
        stored.coords |= {"chain": np.arange(count), "draw": np.arange(length)}
        for dim in sorted({d for n in chains.draws for d in chains.dims[n]} & set(chains.coords)):
            stored.put("posterior", dim, (dim,), np.asarray(chains.coords[dim]))
        stored.meta |= {
            "sampler": self.settings,
            "cpu_seconds": chains.cpu_seconds,
            "diagnostics": frame_to_json(self.diagnostics.table),
            "incidental": list(self.diagnostics.incidental),
        }

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        arrays, divergences = stored.groups["posterior"], stored.get("sample_stats", "divergences")
        dims = {name: dims[2:] for name, (dims, _) in arrays.items() if dims != (name,)}
        coords = {name: labels for name, (_, labels) in arrays.items() if name not in dims}
        draws = with_exact_constants({name: arrays[name][1] for name in dims})
        chains = Chains(draws, divergences, dims, coords, stored.meta["cpu_seconds"])
        table = pd.DataFrame(stored.meta["diagnostics"], dtype=object).fillna(np.nan)
        table = table.astype(dict.fromkeys(STATISTICS, float) | {"primary": bool})
        incidental = tuple(stored.meta.get("incidental", ()))  # earlier fits were judged on all
        diagnostics = Diagnostics(table, int(divergences.sum()), incidental)
        return cls(chains, diagnostics, stored.meta["sampler"])

    def to_arviz(self, thin: int, predictive: "Callable[[Draws], Replicates]") -> Any:
        """Return the draws with the groups that ArviZ's `loo`, `compare` and plots read."""
        check_count("thin", thin, 1)
        self.store(stored := Stored(), thin)
        found, chains = predictive(self.thinned(thin)), len(self.chains.divergences)

        def put(group: str, name: str, dim: str, draws: Floats) -> None:
            by_chain = draws.reshape(chains, -1, draws.shape[-1])
            stored.put(group, name, ("chain", "draw", dim), by_chain)

        stored.coords["sampled_area"] = found.areas
        for name, (dim, labels, observed, replicated) in found.data.items():
            name, stored.coords[dim] = name.replace("/", " per "), labels  # NetCDF allows no slash
            stored.put("observed_data", name, (dim,), observed)
            put("posterior_predictive", name, dim, replicated)
        joint = name if len(found.data) == 1 else "y"
        put("log_likelihood", joint, "sampled_area", found.log_likelihood)
        return inference_data(stored.datasets())


class Replicates(NamedTuple):
    """What a model predicts of its own data, by draw."""

    areas: NDArray[Any]
    log_likelihood: Floats  # (draw, area), with the area's effect integrated out
    data: dict[str, tuple[str, Any, Floats, Floats]]  # a dimension, its labels, values, replicates

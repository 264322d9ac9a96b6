"""The `hbsae` command. Imports sit inside the commands, so that --help is instant."""

import io
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from hbsae.errors import HbsaeError, HbsaeWarning, SpecError
from hbsae.version import __version__

BAD_INPUT, NOT_CONVERGED = 2, 3
_PRINTED_ROWS = 200

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

Out = Annotated[Path, typer.Option("--out", metavar="DIR", help="The folder to write to.")]
Cores = Annotated[
    int | None,
    typer.Option(metavar="N", help="Cores to use; all by default. Results do not change."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
]
NoReport = Annotated[
    bool, typer.Option("--no-report", help="Write only the files meant for programs.")
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hbsae {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Hierarchical Bayes small area estimation.

    Exit codes: 0 done; 2 bad input, nothing written; 3 not converged, results written and marked.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack an area's letters


@contextmanager
def _reporting() -> Iterator[None]:
    """Bad input becomes one message. Otherwise, warnings are printed last and once each."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HbsaeWarning)
        try:
            yield
        except HbsaeError as error:
            print(f"Error: {error}", file=sys.stderr)
            raise typer.Exit(BAD_INPUT) from None
    sys.stdout.flush()
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        print(f"Warning: {message}", file=sys.stderr)


@contextmanager
def _pool(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    from hbsae.cluster import connect
    from hbsae.executors import check_workers

    if scheduler is None:
        check_workers(workers)
        yield workers
    elif workers is not None:
        raise SpecError("Give either --workers or --scheduler, not both.")
    else:
        with closing(connect(scheduler)) as client:
            yield client


def _announce(what: object) -> None:
    if sys.stderr.isatty():
        print(
            f"Fitting: {what}\n(The first fit after installing compiles its sampler.)",
            file=sys.stderr,
        )


@app.command()
def run(
    spec: Annotated[Path, typer.Argument(help="The analysis, as a TOML file.")],
    out: Out,
    no_report: NoReport = False,
    workers: Cores = None,
    scheduler: Scheduler = None,
) -> None:
    """Run one analysis, and write estimates.csv, summary.json and fit.nc."""
    from hbsae.cli.analysis import Analysis
    from hbsae.cli.dashboard import fit_dashboard
    from hbsae.cli.outputs import RUN_FILES, check_folder, write_run

    with _reporting(), _pool(workers, scheduler) as pool:
        analysis = Analysis.prepare(spec, pool)
        check_folder(out, RUN_FILES, analysis.inputs)
        if analysis.model:
            _announce(analysis.model)
        result = analysis.fit(pool)
        summary, tables = analysis.summary(result), analysis.tables(result)
        if board := fit_dashboard(analysis, result, pool):
            summary["rank_agreement"] = board.agreement.to_dict()
            tables["dashboard.csv"] = board.table
        names = write_run(out, result, summary, tables)
        if analysis.spec.title:
            print(analysis.spec.title)
        print(result.text(analysis.spec.level, _PRINTED_ROWS))
        if board:
            print(f"\nRank agreement (Spearman)\n{board.agreement.round(3)}")
        print(f"\nWrote {', '.join(names)} to {out}")
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
def compare(
    specs: Annotated[list[Path], typer.Argument(help="Analyses of the same data.")],
    out: Out,
    no_report: NoReport = False,
    workers: Cores = None,
    scheduler: Scheduler = None,
) -> None:
    """Fit several models of the same data, and write comparison.csv."""
    from hbsae.cli.comparing import compare_specs
    from hbsae.cli.outputs import write_tables

    with _reporting(), _pool(workers, scheduler) as pool:
        table = compare_specs(specs, out, pool, _announce)
        write_tables(out, {"comparison.csv": table})
        print(table.set_index("model").T.map(_cell).rename_axis(columns=None).to_string())
        print(f"\nWrote comparison.csv to {out}")
    if not table["converged"].all():
        raise typer.Exit(NOT_CONVERGED)


def _cell(value: float | bool) -> str:
    if isinstance(value, float):
        return f"{value:.2f}".replace("nan", "")
    return "yes" if value else "NO"


@app.command()
def study(
    name: Annotated[str | None, typer.Argument(help="Leave out to list them.")] = None,
    out: Out = Path(),
    replicates: Annotated[int | None, typer.Option(help="Fewer are quicker and noisier.")] = None,
    seed: int = 1,
    workers: Cores = None,
    scheduler: Scheduler = None,
) -> None:
    """Score estimators on repeated generated samples, and write study.csv and study_areas.csv."""
    import pandas as pd

    from hbsae.cli.outputs import check_folder, write_tables
    from hbsae.studies.catalogue import STUDIES, run_study

    with _reporting(), _pool(workers, scheduler) as pool:
        if name is None:
            _print_list({key: title for key, (title, _) in STUDIES.items()})
            return
        check_folder(out, [], [])
        result = run_study(name, replicates, seed, pool)
        overall = result.overall()
        if name == "thresholds":  # its three rates are on one scale
            overall = pd.concat([overall, result.overall(pooled=True).assign(indicator="all")])
        write_tables(out, {"study.csv": overall, "study_areas.csv": result.by_area()})
        shown = overall.filter(regex="^(?!.*_mcse$)").dropna(axis=1, how="all")
        print(
            STUDIES[name][0],
            shown.to_string(index=False, float_format="%.4f", na_rep=""),
            sep="\n\n",
        )
        print(f"\nWrote study.csv and study_areas.csv to {out}")


def _print_list(titles: dict[str, str]) -> None:
    width = max(map(len, titles))
    print("\n".join(f"{name:<{width}}  {title}" for name, title in titles.items()))


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(help="Leave out to list them.")] = None,
    out: Out = Path(),
) -> None:
    """List the shipped examples, or copy one with its data for you to edit."""
    from hbsae.cli.examples import copy_example, titles

    with _reporting():
        if name is None:
            _print_list(titles())
        else:
            spec = copy_example(name, out)
            command = shlex.join(["hbsae", "run", str(spec), "--out", str(out / "results")])
            print(f"Wrote {spec} and its data. Run it with:\n\n    {command}")

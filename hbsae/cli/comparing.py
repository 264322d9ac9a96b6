"""`hbsae compare`: checking all specs first, so that no fit is wasted on a refusal."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from hbsae.cli.analysis import Analysis
from hbsae.cli.outputs import check_folder
from hbsae.errors import SpecError, about
from hbsae.executors import Workers
from hbsae.models.comparison import check_comparable, compare


def compare_specs(
    paths: list[Path], out: Path, workers: Workers, announce: Callable[[object], None]
) -> pd.DataFrame:
    unique_stems = len({path.stem for path in paths}) == len(paths)
    named = {path.stem if unique_stems else str(path): path for path in paths}
    if len(named) < len(paths):
        raise SpecError("The same spec is listed twice. List each once.")
    analyses, observed, fits = {}, {}, {}
    for name, path in named.items():
        with about(name):
            analyses[name] = analysis = Analysis.prepare(path, workers)
            if analysis.model is None:
                raise SpecError("There is no [model] to compare.")
            observed[name] = analysis.model._observed
    check_folder(out, ["comparison.csv"], [p for a in analyses.values() for p in a.inputs])
    check_comparable(observed)
    for name, analysis in analyses.items():
        announce(name)
        with about(name):
            fits[name] = analysis.fit(workers)
    return compare(fits)

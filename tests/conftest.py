import gc
import math
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock

import hbsae
from tests.support import (
    OUTSIDE,
    ROOT,
    cli,
    generated_census,
    households,
    nested_error,
    nested_rates,
    survey,
)

os.environ.setdefault("MPLBACKEND", "agg")

if worker := os.getenv("PYTEST_XDIST_WORKER"):
    # Only one process at a time may compile a NUTS graph into a folder, while the others wait.
    own = Path.home() / ".pytensor" / f"hbsae-{sys.implementation.cache_tag}-{worker}"
    os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={own},{os.getenv('PYTENSOR_FLAGS', '')}"


def pytest_collection_finish():
    """Keep the garbage collector from searching the imported libraries over and over."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _no_processes_by_chance(request, monkeypatch):
    """On a busy machine short work looks long, and new processes take seconds to import hbsae."""
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr("hbsae.parallel._WORTH_PROCESSES", math.inf)


@pytest.fixture
def no_pictures(monkeypatch):
    """Leave a page's plots out, which take most of its time. They never raise, whatever fails."""
    monkeypatch.setattr("hbsae.report.documents.gallery.pictures", lambda *_: [])


@pytest.fixture
def brief_checks(monkeypatch):
    """Check a prediction against few replicated surveys, in tests that do not read its doubts."""
    monkeypatch.setattr("hbsae.checks.records.replicates._REPLICATES", (10, 10))


@pytest.fixture(scope="session")
def example_run(tmp_path_factory):
    """The output folder of `hbsae run` on an example, which runs once for all workers."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def run(name):
        original, out = OUTSIDE / "specs" / f"{name}.toml", base / f"example-{name}"
        with FileLock(f"{out}.lock"):
            if not out.exists():
                spec = original if original.exists() else ROOT / "models" / f"{name}.toml"
                done = cli("run", spec, "--out", out, "--no-report")
                (out / "stdout").write_text(done.stdout)
                (out / "exit").write_text(str(done.exit_code))
        return out

    return run


@pytest.fixture(scope="session")
def example_fit(example_run):
    return lambda name: hbsae.load(example_run(name) / "fit.nc")


@pytest.fixture(scope="session")
def every_result():
    """One result of each kind, on generated data. All have two nested rates, `low` and `high`."""
    lines = {"low": {"kind": "headcount", "line": 17}, "high": {"kind": "headcount", "line": 24}}
    census, sample = generated_census(areas=20, size=40, sampled=16, n=10)
    population, unit = hbsae.Population(census, area="area", groups="zone"), nested_error(sample)
    table = nested_rates(20).assign(
        area=range(20), zone=np.arange(20) // 10, people=lambda t: t["n"]
    )
    options = {"area": "area", "n": "n", "unit": "fraction"}
    rates = hbsae.LogisticNormal("low + high ~ x", table, sampling="multinomial", **options)
    homes = households().assign(zone=lambda t: t["area"] // 4)
    return {
        "area hb": rates.fit(seed=1),
        "eblup": hbsae.FayHerriot("high ~ x", table, **options).fit(method="eb"),
        "unit hb": unit.fit(seed=1).predict(population, lines, simulations=150),
        "unit eb": unit.fit(method="eb", seed=1).predict(population, lines, bootstrap=60),
        "ell": unit.fit(method="ell", seed=1).predict(population, lines, simulations=60),
        "direct": survey(homes, replicates=100).direct(lines, seed=1),
    }


@pytest.fixture(params=["area hb", "eblup", "unit hb", "unit eb", "ell", "direct"])
def result(request, every_result):
    return every_result[request.param]

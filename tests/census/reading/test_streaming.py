"""A census gives the same results however it is stored, ordered, cut up, or shared out."""

import gc
import os
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import hbsae
from hbsae.components.likelihoods.mixture import Mixture, weights_of
from hbsae.indicators.distribution import Groups, Order
from hbsae.parallel import run_tasks
from hbsae.seeds import single_normals
from tests.support import ROOT, cli, clustered_census, generated_census, nested_error, with_parts

pytestmark = pytest.mark.usefixtures("brief_checks")

CENSUS, SAMPLE = generated_census()
CLUSTERED = clustered_census(zeros=True)
LOCAL = {"mean": "mean", "poor": {"kind": "headcount", "line": 18}, "gini": "gini"}
FUZZY = {"fuzzy": "fuzzy-monetary"}


@pytest.fixture
def on_disk(monkeypatch):
    """Five chunks, read in several batches."""
    monkeypatch.setattr("hbsae.census.reading.chunks.CHUNK_ROWS", 500)
    monkeypatch.setattr("hbsae.census.reading.chunks.HELD_ROWS", 1000)
    monkeypatch.setattr("hbsae.census.generating.predictors.AFFORDABLE", 1000)
    monkeypatch.setattr("hbsae.tables.formats.read.BATCH_ROWS", 700)
    monkeypatch.setattr("hbsae.tables.formats.delimited._BLOCK_BYTES", 20_000)


def predicted(method, census=CENSUS, indicators=LOCAL, workers=None, where=None, **effort):
    survey = {"cluster": "village"} if method == "ell" else {}
    fit = nested_error(SAMPLE, survey=survey).fit(method=method, seed=1, draws=400)
    population = hbsae.Population(census, area="area", weights="people", **survey, **where or {})
    effort = {"simulations": 6, "bootstrap": 3} | effort
    return fit.predict(population, indicators, workers=workers, **effort)


@pytest.mark.parametrize("method", ["hb", "eb", "fast-eb", "ell"])
def test_files_in_any_row_order_give_the_frames_result(method, on_disk, tmp_path, monkeypatch):
    shuffled = CENSUS.sample(frac=1, random_state=1)
    shuffled.to_parquet(tmp_path / "census.parquet", row_group_size=300)
    shuffled.to_csv(tmp_path / "census.csv.gz", index=False)
    (scratch := tmp_path / "scratch").mkdir()
    effort = {"bootstrap": 0} if method == "fast-eb" else {}
    results = [
        predicted(method, tmp_path / name, where={"scratch": scratch}, workers=workers, **effort)
        for name, workers in (("census.parquet", 1), ("census.csv.gz", 3))
    ]
    assert not list(scratch.iterdir())
    monkeypatch.setattr("hbsae.census.reading.chunks.HELD_ROWS", 10**6)
    expected = predicted(method, **effort)
    for result in results:
        assert_frame_equal(result.estimates(), expected.estimates(), check_exact=True)
        assert_frame_equal(result.covariate_check(), expected.covariate_check())


def predicted_with_parts(census=CLUSTERED[0], workers=None, groups=()):
    population = hbsae.Population(census, area="area", cluster="ea", groups=groups)
    fit = with_parts(CLUSTERED[1], population).fit(seed=1, draws=20, burn_in=10)
    return fit.predict(population, LOCAL, simulations=60, workers=workers)


def test_a_model_with_parts_streams_too(request, tmp_path):
    """A file in any order gives the frame's result; and cut up, the census keeps its effects."""
    CLUSTERED[0].sample(frac=1, random_state=1).to_csv(path := tmp_path / "census.csv", index=False)
    whole = predicted_with_parts().estimates()
    request.getfixturevalue("on_disk")
    chunked = predicted_with_parts().estimates()
    assert_frame_equal(predicted_with_parts(path, workers=3).estimates(), chunked, rtol=1e-6)
    assert (
        np.abs((chunked["estimate"] - whole["estimate"]) / whole["sd"]).max() < 4 * (2 / 60) ** 0.5
    )
    assert len(predicted_with_parts(path, groups="zone").by("zone").estimates()) == 4 * len(LOCAL)


def test_parts_add_up_to_the_whole(request):
    """Closed forms have no Monte Carlo error, so cutting the census up must not move them."""
    means, where = (
        {k: LOCAL[k] for k in ("mean", "poor")},
        {"groups": ["kind"], "excludes_sample": True},
    )
    run = partial(predicted, "eb", indicators=means, where=where, bootstrap=0)
    whole = run()
    request.getfixturevalue("on_disk")
    chunked = run()
    assert_frame_equal(chunked.estimates(), whole.estimates(), rtol=1e-12)
    assert_frame_equal(chunked.by("kind").estimates(), whole.by("kind").estimates(), rtol=1e-12)
    assert_frame_equal(chunked.covariate_check(), whole.covariate_check(), rtol=1e-12)


def test_groups_that_span_parts_are_means_of_the_same_draws(on_disk):
    result = predicted("hb", indicators={"poor": LOCAL["poor"]}, where={"groups": "zone"})
    areas, zones = (
        r.idata["posterior"]["theta"].to_numpy()[..., 0] for r in (result, result.by("zone"))
    )
    people = CENSUS.groupby("area")["people"].sum().to_numpy().reshape(3, 10)
    assert_allclose(zones, (areas.reshape(3, 2, 3, 10) * people).sum(axis=-1) / people.sum(axis=1))


def test_fast_eb_on_a_census_on_disk_has_the_mse_of_one_in_memory(request):
    run = partial(predicted, "fast-eb", indicators=FUZZY, simulations=20, bootstrap=60)
    whole = run().estimates()
    request.getfixturevalue("on_disk")
    with pytest.warns(hbsae.HbsaeWarning, match="stand in"):
        chunked = run().estimates()
    assert np.abs((chunked["estimate"] - whole["estimate"]) / whole["sd"]).max() < 1.2
    assert (chunked["sd"] ** 2).mean() == pytest.approx((whole["sd"] ** 2).mean(), rel=0.2)


def test_single_precision_changes_nothing_beyond_monte_carlo_error():
    normals = single_normals(1_000_001, np.random.default_rng(1)).astype(float)
    assert stats.kstest(normals, "norm").pvalue > 0.01
    assert abs(np.corrcoef(normals[:500_000] ** 2, normals[500_001:] ** 2)[0, 1]) < 0.006
    large = generated_census(size=2000)[0]
    indicators = {"mean": "mean", "own": lambda y, w: np.average(y, weights=w), "gini": "gini"}
    fit = nested_error(SAMPLE, "y ~ 1").fit(method="eb", seed=1)
    table = fit.predict(hbsae.Population(large, area="area"), indicators, bootstrap=0).estimates()
    values = table.pivot(index="area", columns="indicator", values="estimate")
    sds = fit.parameters().set_index("quantity")["estimate"]
    assert_allclose(values["own"], values["mean"], rtol=4 * sds["area_sd"] / np.sqrt(200))
    assert_allclose(values["gini"], 2 * stats.norm.cdf(sds["unit_sd"] / 2**0.5) - 1, atol=0.002)


def test_mixture_errors_are_the_same_in_single_precision():
    mixture = Mixture(weights_of(np.array([-1.0, -1, -2, -1, -1, -3, -2, -2, -2, -2])))
    normals = np.linspace(-6.7, 6.7, 10_001, dtype=np.float32)
    assert mixture(normals).dtype == np.float32
    assert_allclose(mixture(normals), mixture(normals.astype(float)), rtol=2e-4, atol=2e-5)


def test_a_model_with_parts_gives_the_same_in_single_precision(monkeypatch):
    double = predicted_with_parts().estimates()
    monkeypatch.setattr("hbsae.census.generating.generation._SINGLE_FROM", 0)
    single = predicted_with_parts().estimates()
    gaps = np.abs((single["estimate"] - double["estimate"]) / double["sd"])
    assert 0 < gaps.max() < 4 * (2 / 60) ** 0.5


def test_only_the_needed_columns_are_read(tmp_path):
    path = tmp_path / "census.csv"
    CENSUS.to_csv(path, index=False)
    scan, read = (population := hbsae.Population(path, area="area")).scan, []
    batches = scan.batches
    scan.batches = lambda columns: batches(read.extend(columns) or columns)
    fit = nested_error(SAMPLE).fit(method="eb", seed=1)
    fit.predict(population, bootstrap=0)
    assert set(read) == {"area", "x", "kind"}
    CENSUS[1:].to_csv(path, index=False)
    with pytest.raises(hbsae.DataError, match="changed since it was opened"):
        fit.predict(population, bootstrap=0)


def test_a_bad_row_is_named_by_its_place_in_the_file(on_disk):
    with pytest.raises(hbsae.DataError, match=r"'x'.*1 row \(2001\)"):
        predicted("eb", CENSUS.assign(x=CENSUS["x"].mask(CENSUS.index == 2000)))
    with pytest.raises(hbsae.SpecError, match="`scratch`"):
        predicted("eb", where={"scratch": "/no/such/folder"})


def test_a_census_too_large_to_rank_at_once_is_refused_before_it_is_read(monkeypatch):
    monkeypatch.setattr("hbsae.limits._ALWAYS_FITS", 0)
    monkeypatch.setattr("hbsae.limits.available_memory", lambda: 600_000)
    with pytest.raises(hbsae.SpecError, match=r"at once.*method = 'fast-eb'"):
        predicted("eb", indicators=FUZZY)


def test_long_work_moves_to_processes(monkeypatch):
    monkeypatch.setattr("hbsae.parallel._WORTH_PROCESSES", 0)
    answers = list(run_tasks(lambda task: (task, os.getpid()), range(5), 2, "", False))
    assert [task for task, _ in answers] == list(range(5))
    assert {pid for _, pid in answers} - {os.getpid()}
    assert_frame_equal(*(predicted("eb", workers=n).estimates() for n in (1, 2)), check_exact=True)


def test_a_cluster_gives_the_same_results_even_if_a_worker_is_killed(on_disk, tmp_path):
    parent, marker = os.getpid(), str(tmp_path / "killed")

    def fatal(values, weights):
        if os.getpid() != parent and not os.path.exists(marker):
            os.mkdir(marker)
            os.kill(os.getpid(), signal.SIGKILL)
        return values.max()

    def draw(seed):
        truth = SAMPLE.groupby("area", as_index=False)["y"].mean().assign(indicator="y")
        return truth, truth.rename(columns={"y": "truth"})

    noisy = {"noisy": lambda t, seed: t.assign(estimate=np.random.default_rng(seed).normal(t["y"]))}

    def everything(workers):
        survey = hbsae.Survey(SAMPLE, area="area", welfare="y", replicates=30)
        return [
            predicted("hb", indicators=LOCAL | {"most": fatal}, workers=workers).estimates(),
            predicted("eb", workers=workers).estimates(),
            predicted("eb", CENSUS, LOCAL | FUZZY, workers, {"groups": "kind"})
            .by("kind")
            .estimates(),
            predicted_with_parts(workers=workers).estimates(),
            survey.direct(LOCAL, seed=1, workers=workers).estimates(),
            hbsae.simulate(draw, noisy, replicates=4, seed=1, workers=workers).records,
        ]

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        for ours, theirs in zip(everything(1), everything(client), strict=True):
            assert_frame_equal(ours, theirs, check_exact=True)
        assert os.path.exists(marker)
        for name, where in {
            "here": [],
            "there": ["--scheduler", cluster.scheduler_address],
        }.items():
            spec = ROOT / "models" / "crops.toml"
            assert cli("run", spec, "--no-report", "--out", tmp_path / name, *where).exit_code == 0
    assert len({(tmp_path / n / "estimates.csv").read_text() for n in ("here", "there")}) == 1


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("mapping", "[model]\nsimulations = 300000\n"),
        ("tuscany", "[sampler]\nthin = 3000\n[model]\n"),
    ],
)
def test_ctrl_c_stops_a_run_and_leaves_nothing(name, setting, tmp_path):
    cli("example", name, "--out", tmp_path)
    spec = tmp_path / f"{name}.toml"
    spec.write_text(spec.read_text().replace("\n[model]\n", "\n" + setting))
    # Once a second thread is alive, the long work has begun.
    watcher = (
        "import os, signal, threading, time, hbsae.cli.main as main\n"
        "def watch():\n"
        "    while not any('Pool' in t.name for t in threading.enumerate()): time.sleep(0.05)\n"
        "    time.sleep(2); os.kill(os.getpid(), signal.SIGINT)\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "threading.Thread(target=watch, daemon=True).start(); main.app()"
    )
    command = [
        sys.executable,
        "-c",
        watcher,
        "run",
        spec,
        "--out",
        tmp_path / "out",
        "--workers",
        "2",
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 130
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "out").exists()


def test_generated_populations_are_freed_without_the_garbage_collector():
    def alive():
        return sum(type(each) in (Order, Groups) for each in gc.get_objects())

    census, sample = generated_census()
    fit, population = nested_error(sample).fit(seed=1), hbsae.Population(census, area="area")
    gc.collect()
    gc.disable()
    try:
        before = alive()
        fit.predict(population, {"g": "gini", "f": "fuzzy-monetary"}, simulations=60, workers=1)
        assert alive() - before < 10
    finally:
        gc.enable()

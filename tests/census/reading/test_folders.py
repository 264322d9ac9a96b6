"""A folder of Parquet files is read in shares: in threads, or by a cluster's own workers."""

import logging
import os
import pickle
import signal
from contextlib import contextmanager

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import hbsae
from hbsae.census.matching.context import CensusMeans
from hbsae.census.reading.chunks import Store
from hbsae.census.reading.sorting import arranged
from tests.support import cli, clustered_census, nested_error

pytestmark = pytest.mark.usefixtures("brief_checks")

CENSUS, SAMPLE = clustered_census()
CENSUS = CENSUS.assign(kind=np.where(CENSUS["z"], "b", "a"), town="T" + CENSUS["area"].astype(str))
SAMPLE = CENSUS.loc[SAMPLE.index].assign(w=4.0)
SHUFFLED = CENSUS.sample(frac=1, random_state=1, ignore_index=True)
ASKED = {"mean": "mean", "poor": {"kind": "headcount", "line": 18}}
FILE_ROWS = 320


@pytest.fixture(autouse=True)
def small(monkeypatch):
    """Each file is a share, and there are several chunks on disk."""
    monkeypatch.setattr("hbsae.census.reading.chunks.CHUNK_ROWS", 200)
    monkeypatch.setattr("hbsae.census.reading.chunks.HELD_ROWS", 400)
    monkeypatch.setattr("hbsae.tables.formats.read.BATCH_ROWS", 300)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    options |= {"local_directory": str(tmp_path_factory.mktemp("dask"))}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def write(tmp_path, census=SHUFFLED, rows=FILE_ROWS, change=lambda number, table: table):
    (folder := tmp_path / "census").mkdir()
    (folder / "_SUCCESS").touch()
    for number, start in enumerate(range(0, len(census), rows)):
        table = change(number, census[start : start + rows])
        table.to_parquet(folder / f"part-{number}.parquet", index=False)
    return folder


def predicted(census, workers, method="eb", formula="y ~ x + kind", **options):
    survey = {"cluster": "ea"}
    population = hbsae.Population(census, area="area", workers=workers, **survey, **options)
    fit = nested_error(SAMPLE, formula, survey | {"replicates": 0}).fit(method=method, seed=1)
    return fit.predict(population, ASKED, simulations=4, bootstrap=0, workers=workers)


def with_every_pass(census, workers):
    """Counts, `where`, names, groups, cluster means, contextual means, linking and the check."""
    options = {"counts": "homes", "where": "x > -2", "names": "town", "groups": "kind"}
    population = hbsae.Population(census, area="area", cluster="ea", workers=workers, **options)
    parts = {"cluster_effects": True, "contextual": population}
    parts |= {"cluster_means": population.cluster_means("z")}
    formula = "y ~ x + z_cluster_mean + (1 | zone)"
    model = nested_error(SAMPLE, formula, {"cluster": "ea"}, **parts)
    fit = model.fit(seed=1, draws=20, burn_in=10)
    return fit.predict(population, ASKED, simulations=4, workers=workers)


def assert_identical(ours, theirs):
    assert_frame_equal(ours.estimates(), theirs.estimates(), check_exact=True)
    assert_frame_equal(ours.covariate_check(), theirs.covariate_check(), check_exact=True)
    assert ours.warnings == theirs.warnings


@contextmanager
def no_reading_here(monkeypatch):
    """The workers are other processes, so they still can."""

    def refuse(*_):
        raise AssertionError("The starting process read rows.")

    with monkeypatch.context() as patch:
        patch.setattr("hbsae.tables.formats.parquet.Parquet.chunks", refuse)
        patch.setattr("hbsae.census.reading.partitioning.Batch.bundle", refuse)
        yield


def test_a_folder_in_any_layout_gives_the_frames_result(tmp_path, monkeypatch):
    expected = predicted(CENSUS, 1, excludes_sample=True).estimates()
    SHUFFLED.to_parquet(tmp_path / "hive", partition_cols=["zone", "area"])
    SHUFFLED.to_parquet(tmp_path / "one.parquet", row_group_size=100)
    monkeypatch.setattr(
        "hbsae.census.reading.partitioning._BUNDLES", 2
    )  # so each has several chunks
    for census in (write(tmp_path), tmp_path / "hive", tmp_path / "one.parquet"):
        result = predicted(census, 3, excludes_sample=True)
        assert_frame_equal(result.estimates(), expected, check_exact=True)


def test_a_cluster_does_every_pass_with_one_machines_results(client, tmp_path, monkeypatch):
    folder = write(tmp_path, SHUFFLED.assign(homes=SHUFFLED.index % 3 * 1.25))
    expected, by_ell = with_every_pass(folder, 1), predicted(CENSUS, 1, "ell")
    with no_reading_here(monkeypatch):
        assert_identical(with_every_pass(folder, client), expected)
        assert_identical(predicted(folder, client, "ell"), by_ell)


def test_a_spec_is_read_by_the_schedulers_workers(client, tmp_path, monkeypatch):
    write(tmp_path)
    SAMPLE.to_csv(tmp_path / "survey.csv", index=False)
    (spec := tmp_path / "spec.toml").write_text(
        'seed = 1\n[survey]\nfile = "survey.csv"\narea = "area"\nreplicates = 0\n'
        '[population]\nfile = "census"\narea = "area"\nscratch = "."\n'
        '[model]\nkind = "nested-error"\nformula = "y ~ x"\nmethod = "eb"\nbootstrap = 0\n'
    )
    assert cli("run", spec, "--no-report", "--out", tmp_path / "here").exit_code == 0
    with no_reading_here(monkeypatch):
        there = "--out", tmp_path / "there", "--scheduler", client.scheduler.address
        assert cli("run", spec, "--no-report", *there).exit_code == 0
    assert len({(tmp_path / n / "estimates.csv").read_text() for n in ("here", "there")}) == 1


@pytest.mark.skipif(not psutil.LINUX, reason="Only Linux counts the bytes that a process reads.")
def test_the_starting_process_reads_almost_nothing(client, tmp_path, monkeypatch):
    monkeypatch.setattr("hbsae.census.reading.chunks.CHUNK_ROWS", 125_000)
    rng, rows = np.random.default_rng(1), 300_000
    census = CENSUS[["area", "ea", "kind"]].sample(rows, replace=True, random_state=1)
    folder = write(tmp_path, census.assign(x=rng.normal(size=rows)), rows // 2)

    def bytes_read(workers):
        before = psutil.Process().io_counters().read_chars
        predicted(folder, workers)
        return psutil.Process().io_counters().read_chars - before

    predicted(folder, client)  # which imports what it needs
    size = sum(path.stat().st_size for path in folder.iterdir())
    assert bytes_read(client) < size / 5 < size < bytes_read(1)


def test_a_fault_is_named_by_its_file_and_row_wherever_it_is_read(client, tmp_path):
    """Of two, the first in the folder is reported, whichever worker is quicker."""
    x = SHUFFLED["x"].mask(SHUFFLED.index.isin([700, 1200]))
    z = SHUFFLED["z"].mask(SHUFFLED.index.isin([5, 1279]))
    folder = write(tmp_path, SHUFFLED.assign(x=x, z=z, rooms=1 * (x.index != 321)))
    fit = nested_error(SAMPLE.assign(rooms=SAMPLE["z"] + 1), "y ~ log(rooms)").fit(
        method="eb", seed=1
    )
    for workers in (1, 2, client):
        place = r"'x' of '.*census' is missing in 1 row \(701; that is row 61 of 'part-2.parquet'\)"
        with pytest.raises(hbsae.DataError, match=place):
            predicted(folder, workers)
        place = r"undecided in 2 rows \(6, 1280; the first is row 6 of 'part-0.parquet'\)"
        with pytest.raises(hbsae.DataError, match=place):
            hbsae.Population(folder, area="area", where="z > 0", workers=workers)
        place = r"log\(rooms\) is undefined in 1 row \(322; that is row 2 of 'part-1.parquet'\)"
        with pytest.raises(hbsae.DataError, match=place):
            fit.predict(hbsae.Population(folder, area="area"), bootstrap=0, workers=workers)


def test_warnings_come_back_from_the_workers_once(client, tmp_path):
    x = SHUFFLED["x"].mask(SHUFFLED.index.isin([330, 700, 701, 1200]), -99)
    folder = write(tmp_path, SHUFFLED.assign(x=x, z=SHUFFLED["z"].map("{}00,0%".format)))
    file = hbsae.File(folder, decimal=",")
    here, there = (predicted(file, each, formula="y ~ x + z") for each in (1, client))
    assert_identical(here, there)
    (coded,) = (each for each in there.warnings if "code for no value" in each)
    assert "1 row (331; that is row 11 of 'part-1.parquet')" in coded
    assert coded.endswith("The same goes for 3 of the later rows.")
    assert coded.check == "missing codes"
    assert sum("percent signs in z" in each for each in there.warnings) == 1


def test_files_that_the_workers_cannot_see_are_read_here(client, tmp_path, monkeypatch, caplog):
    """To the workers, these are other files than this process saw."""
    expected = predicted(folder := write(tmp_path), 1)
    monkeypatch.setattr("hbsae.tables.formats.parquet._stamp", lambda path: (0, 0.0))
    assert_identical(predicted(folder, client), expected)
    assert caplog.text.count("A worker cannot see") == 1


def test_a_population_outlives_its_client(client, tmp_path):
    with Client(client.scheduler.address, set_as_default=False) as own:
        population = hbsae.Population(write(tmp_path), area="area", cluster="ea", workers=own)
        copy = pickle.loads(pickle.dumps(population))
    assert_frame_equal(population.cluster_means("x"), copy.cluster_means("x"))


@pytest.mark.parametrize("kind", [".rows", ".units"])
def test_a_worker_that_dies_while_writing_changes_nothing(kind, client, tmp_path):
    marker, scratch = tmp_path / "killed", tmp_path / "scratch"

    def sabotage():
        writing = Store.writing

        @contextmanager
        def fatally(store, name):
            with writing(store, name) as file:
                if name.endswith(kind) and not name.startswith("0") and not marker.exists():
                    marker.touch()
                    file.write(b"half")
                    file.flush()
                    os.kill(os.getpid(), signal.SIGKILL)
                yield file

        Store.writing = fatally

    scratch.mkdir()
    expected = predicted(folder := write(tmp_path), 1)
    client.wait_for_workers(2)
    client.run(sabotage)
    assert_identical(predicted(folder, client, scratch=scratch), expected)
    assert marker.exists()
    assert not list(scratch.iterdir())


def test_files_may_differ_in_categories_widths_and_the_order_of_columns(tmp_path, monkeypatch):
    def change(number, table):
        kinds = ["category", pd.CategoricalDtype(["c", "b", "a"], ordered=True), str, "category"]
        types = {"kind": kinds[number], "area": ["int8", "int64", "float64", "int32"][number]}
        return table.astype(types).iloc[:, :: (-1) ** number]

    folder, expected = write(tmp_path, change=change), predicted(CENSUS, 1).estimates()
    for rows in (300, 10_000):  # a file at a time, and all in one batch
        monkeypatch.setattr("hbsae.tables.formats.read.BATCH_ROWS", rows)
        assert_frame_equal(predicted(folder, 2).estimates(), expected, check_exact=True)


def test_files_that_cannot_be_one_table_are_named(tmp_path):
    folder = write(tmp_path, change=lambda n, table: table.astype({"x": str} if n == 2 else {}))
    hbsae.Population(folder, area="area")  # which does not need that column
    message = "'x' is stored as double in 'part-0.parquet' but as .*string in 'part-2.parquet'"
    with pytest.raises(hbsae.DataError, match=message):
        predicted(folder, 2)
    (last := folder / "part-3.parquet").write_bytes(last.read_bytes()[:-20])
    with pytest.raises(hbsae.DataError, match=r"Cannot read .*in 'part-3.parquet'"):
        hbsae.Population(folder, area="area")


@pytest.mark.parametrize("spelling", ["{}", "EA {:03}", "mixed"])
def test_cluster_and_contextual_means_are_those_of_a_groupby(spelling, tmp_path, monkeypatch):
    """In a text file, ids can be integers in one batch and texts in another."""
    monkeypatch.setattr("hbsae.tables.formats.delimited._BLOCK_BYTES", 8000)
    ids = {
        k: f"{k}{'a' * (k == 127)}" if spelling == "mixed" else spelling.format(k)
        for k in CENSUS.ea
    }
    census, sample = (each.assign(ea=each["ea"].map(ids)) for each in (CENSUS, SAMPLE))
    census.to_csv(path := tmp_path / "census.csv", index=False)
    population = hbsae.Population(path, area="area", cluster="ea")
    census, sample = (CENSUS, SAMPLE) if spelling == "{}" else (census, sample)
    expected = census.groupby(["area", "ea"], as_index=False)["x"].mean()
    assert_frame_equal(population.cluster_means("x").set_axis(expected.columns, axis=1), expected)
    model = nested_error(sample, "y ~ x", {"cluster": "ea"}, cluster_effects=True)
    means = CensusMeans.of(model.data, population)[0]
    assert_allclose(means.means["cluster"][:, 1], expected["x"])
    assert_allclose(means.means["area"][:, 1], census.groupby("area")["x"].mean())
    sampled = expected[expected["ea"].isin(sample["ea"])]
    assert_allclose(means.in_survey["cluster"][:, 1], sampled["x"])


def test_too_many_clusters_are_refused(monkeypatch):
    monkeypatch.setattr("hbsae.census.reading.clusters.MAX_CENSUS_CLUSTERS", 127)
    population = hbsae.Population(CENSUS, area="area", cluster="ea")
    with pytest.raises(hbsae.DataError, match=r"By ea, .* more clusters than the limit of 127"):
        nested_error(SAMPLE, "y ~ x", {"cluster": "ea"}, contextual=population)


def test_the_percentiles_of_many_parts_stay_close(monkeypatch):
    exact = predicted(CENSUS, 1).covariate_check().filter(like="census_").iloc[0]
    monkeypatch.setattr("hbsae.census.matching.comparability._CHUNKS_A_RUN", 2)
    monkeypatch.setattr("hbsae.census.matching.comparability._POINTS", 100)
    merged = predicted(CENSUS, 1).covariate_check().filter(like="census_").iloc[0]
    assert merged["census_mean"] == pytest.approx(exact["census_mean"], abs=1e-12)
    x = CENSUS.loc[CENSUS["area"].isin(SAMPLE["area"]), "x"]
    shares = [(x <= merged[f"census_p{p}"]).mean() for p in (5, 25, 50, 75, 95)]
    assert_allclose(shares, [0.05, 0.25, 0.5, 0.75, 0.95], atol=2 / 100)
    assert not merged.equals(exact)


def test_records_are_sorted_as_by_lexsort():
    rng, count = np.random.default_rng(1), 3000
    tied = {f"x{j}": rng.normal(size=2000)[np.arange(count) % 2000] for j in range(7)}
    records = {"group0": rng.integers(5, 9, count), "half": rng.integers(-3, 3, count) / 2}
    records |= {"hash": rng.integers(2**63, 2**63 + 3, count, np.uint64), **tied}
    keys, ones = list(records), np.ones(count)
    records |= {"weight": ones, "kept": -ones, "row": np.arange(count)}
    expected = np.lexsort([records[key] for key in reversed(keys)])
    assert_array_equal(arranged(records, keys)["row"], expected)


def test_a_column_that_is_constant_in_a_batch_keeps_its_place_in_the_order():
    census = CENSUS.assign(ward=CENSUS["ea"] % 2).sort_values("ward")
    means = hbsae.Population(census, area="area", cluster=["ward", "ea"]).cluster_means("x")
    expected = census.groupby(["area", "ward", "ea"], as_index=False)["x"].mean()
    assert_frame_equal(means.set_axis(expected.columns, axis=1), expected)

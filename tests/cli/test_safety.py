"""Whatever happens to a run, the output folder holds one run's results, whole."""

import signal
import subprocess
import sys

import pytest

from tests.support import cli, milk

pytestmark = pytest.mark.usefixtures("no_pictures")

SPEC = """
data = { file = "milk.csv", area = "area", se = "se" }
model = { kind = "fay-herriot", formula = "estimate ~ %s", method = "eb" }
"""


@pytest.fixture
def out(tmp_path):
    milk().to_csv(tmp_path / "milk.csv", index=False)
    (tmp_path / "old.toml").write_text(SPEC % "1" + "ranks = {}")
    (tmp_path / "new.toml").write_text(SPEC % "n")
    assert (
        cli("run", tmp_path / "old.toml", "--out", tmp_path / "out", "--no-report").exit_code == 0
    )
    return tmp_path / "out"


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def rerun(out, preamble):
    script = f"import os, resource, signal, sys\n{preamble}\nfrom hbsae.cli.main import app\napp()"
    command = [
        sys.executable,
        "-B",
        "-c",
        script,
        "run",
        out.parent / "new.toml",
        "--out",
        out,
        "--no-report",
    ]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def at(event, number, name):
    """Code that sends the process a signal when it is about to do something to a file."""
    hook = (
        f"e == '{event}' and str(a[0]).endswith('{name}') and os.kill(os.getpid(), {int(number)})"
    )
    return f"sys.addaudithook(lambda e, a: {hook})"


@pytest.mark.parametrize("limit", [2000, 12_000])
def test_a_full_disk(out, limit):
    before = files(out)
    done = rerun(out, f"resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))")
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "Cannot write" in done.stderr
    assert files(out) == before
    assert len(list(out.iterdir())) == len(before)


def test_killed_while_writing(out):
    before = files(out)
    assert rerun(out, at("open", signal.SIGKILL, "fit.nc")).returncode == -signal.SIGKILL
    assert files(out) == before
    assert cli("run", out.parent / "new.toml", "--out", out, "--no-report").exit_code == 0
    assert {path.name for path in out.iterdir()} == {"estimates.csv", "summary.json", "fit.nc"}


def test_a_request_to_stop_waits_until_the_files_are_exchanged(out):
    before = files(out)
    assert rerun(out, at("os.rename", signal.SIGTERM, "out/fit.nc")).returncode == -signal.SIGTERM
    after = files(out)
    assert set(after) == {"estimates.csv", "summary.json", "fit.nc"}
    assert all(after[name] != before[name] for name in after)


def test_a_file_that_cannot_be_replaced_undoes_the_exchange(out):
    before = files(out)
    preamble = (
        "def hook(e, a):\n"
        "    if e == 'os.rename' and str(a[0]).endswith('new/summary.json'): raise "
        "PermissionError\n"
        "sys.addaudithook(hook)"
    )
    assert rerun(out, preamble).returncode == 2
    assert files(out) == before


def test_commands_do_not_mix_their_results(out):
    specs, other = [out.parent / "old.toml", out.parent / "new.toml"], out.parent / "compared"
    assert "holds the results of `hbsae run`" in cli("compare", *specs, "--out", out).stderr
    assert cli("compare", *specs, "--out", other).exit_code == 0
    assert "cannot be ranked" in (other / "report.html").read_text(encoding="utf-8")
    assert cli("run", specs[0], "--out", other).exit_code == 2
    assert cli("compare", *specs, "--out", other, "--no-report").exit_code == 0
    assert set(files(other)) == {"comparison.csv"}


def test_an_earlier_output_that_is_now_an_input_is_not_removed(out):
    (out.parent / "new.toml").write_text(
        SPEC % "n" + 'aggregate = { weights = "rank", lookup = "out/ranks.csv" }'
    )
    before = files(out)
    assert "overwrite the input" in cli("run", out.parent / "new.toml", "--out", out).stderr
    assert files(out) == before


@pytest.mark.parametrize("command", ["run", "compare", "study"])
def test_help_and_a_missing_argument(command):
    """Old versions of typer crash on either, beside a new version of click."""
    assert "--out" in cli(command, "--help").stdout
    assert cli("run", "--out", "anywhere").exit_code == 2

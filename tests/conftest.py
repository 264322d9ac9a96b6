import os

import pytest
from filelock import FileLock

import hbsae
from tests.support import OUTSIDE, ROOT, cli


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

import ast
import os
import zipfile

import hbsae
from tests.support import ROOT, python

# A folder imports only from rows below its own.
LAYERS = [
    {"cli"},
    {"report", "studies"},
    {"models"},
    {"fits"},
    {"estimators"},
    {"census"},
    {"components"},
    {"mcmc"},
    {"survey"},
    {"results"},
    {"tables", "indicators"},
]


def test_imports_run_one_way():
    row = {folder: i for i, folders in enumerate(LAYERS) for folder in folders}
    for path in (ROOT / "hbsae").glob("*/**/*.py"):
        home = path.relative_to(ROOT / "hbsae").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("hbsae."):
                target = node.module.split(".")[1]
                assert target == home or row.get(target, 99) > row[home], (path, node.module)


def test_importing_and_building_a_model_load_nothing_heavy():
    loaded = python(
        "-c",
        "import sys, hbsae, hbsae.cli.main;"
        "hbsae.FayHerriot('estimate ~ 1', 'data/milk.csv', area='area', se='se');"
        "print(*sys.modules)",
        cwd=ROOT,
    )
    assert not {"pymc", "pytensor", "arviz", "numba", "matplotlib"} & set(loaded.split())


def test_every_public_name_is_documented():
    for name in set(hbsae.__all__) - {"__version__"}:
        assert getattr(hbsae, name).__doc__


def test_a_wheel_runs_an_example_from_any_folder(tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert str(tmp_path) in python("-c", "import hbsae; print(hbsae.__file__)", **away)
    python("-m", "hbsae", "example", "milk", **away)
    spec = tmp_path / "milk.toml"
    spec.write_text(spec.read_text().replace("[model]\n", '[model]\nmethod = "eb"\n'))
    assert "Area variance 0.01855" in python("-m", "hbsae", "run", spec, "--out", "out", **away)

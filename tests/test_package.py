import ast
import graphlib
import os
import zipfile

from tests.support import ROOT, python

# A folder imports only from rows below its own.
LAYERS = [
    {"cli"},
    {"report"},
    {"automatic", "studies"},
    {"models"},
    {"validation"},
    {"fits"},
    {"checks"},
    {"samplers"},
    {"estimators"},
    {"census"},
    {"components"},
    {"survey"},
    {"results"},
    {"indicators"},
    {"tables"},
    {"linalg"},
]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "hbsae").rglob("*.py*")
    if path.suffix in (".py", ".pyi")
}
MODULES["hbsae"] = ast.parse((ROOT / "hbsae" / "__init__.pyi").read_text("utf-8"))


def imported(tree):
    """The package's modules that one imports, also inside functions or only for type checkers."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = f"hbsae.{node.module or ''}".rstrip(".") if node.level else node.module
            inner = {f"{module}.{alias.name}" for alias in node.names}
            names |= inner if inner <= set(MODULES) else {module, *inner}
    return names & set(MODULES)


def test_imports_run_one_way():
    row = {folder: i for i, folders in enumerate(LAYERS) for folder in folders}
    for name, tree in MODULES.items():
        if name.count(".") > 1:
            home = name.split(".")[1]
            for other in imported(tree) - {"hbsae"}:
                folder = other.split(".")[1]
                assert folder == home or row.get(folder, 99) > row[home], (name, other)


def test_no_files_import_each_other_in_a_circle():
    graph = {name: imported(tree) for name, tree in MODULES.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # raises at a circle
    assert order.index("hbsae.errors") < order.index("hbsae.cli.main")


def private_reads(tree):
    """Names with an underscore that a module takes from elsewhere."""
    own, read = {"_replace", "_fields", "_getframe"}, set()  # documented parts of Python
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
        elif isinstance(node, ast.Attribute):
            assigned = isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
            (own if assigned else read).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            read |= {alias.name for alias in node.names}
    return {name for name in read - own if name.startswith("_") and not name.endswith("__")}


def test_no_module_reads_anothers_private_members():
    assert private_reads(ast.parse("from a import _b\nself._own = c._d + self._own")) == {
        "_b",
        "_d",
    }
    assert {name: found for name, tree in MODULES.items() if (found := private_reads(tree))} == {}


def test_importing_and_building_a_model_load_nothing_heavy():
    loaded = python(
        "-c",
        "import sys, hbsae, hbsae.cli.main;"
        "hbsae.FayHerriot('estimate ~ 1', 'data/milk.csv', area='area', se='se');"
        "print(*sys.modules)",
        cwd=ROOT,
    )
    assert not {"pymc", "pytensor", "arviz", "numba", "matplotlib"} & set(loaded.split())


def test_a_wheel_runs_an_example_from_any_folder(tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    assert str(tmp_path) in python("-c", "import hbsae; print(hbsae.__file__)", **away)
    python("-m", "hbsae", "example", "milk", **away)
    spec = tmp_path / "milk.toml"
    spec.write_text(spec.read_text().replace("[model]\n", '[model]\nmethod = "eb"\n'))
    assert "area_variance  0.01855" in python("-m", "hbsae", "run", spec, "--out", "out", **away)

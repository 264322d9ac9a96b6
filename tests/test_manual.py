"""The manual's code runs, its links lead somewhere, and its spec reference is complete."""

import inspect
import re
import textwrap

import pytest

import hbsae
from hbsae.cli.spec import Section
from hbsae.results.base import BaseResult
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


WITH_CODE = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name == "pymc.md"))
    for page in PAGES
    if code(page)
]


@pytest.mark.parametrize("page", WITH_CODE)
def test_code_runs_and_its_fits_converge(page, tmp_path, monkeypatch):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(code(page)), names)
    fits = [each for each in names.values() if isinstance(each, BaseResult)]
    assert fits or "study" in names
    assert all(fit.converged for fit in fits)


def test_links():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_spec_key_is_described():
    text = (ROOT / "docs" / "specs.md").read_text(encoding="utf-8")
    for section in Section.__subclasses__():
        assert [key for key in section.model_fields if not re.search(rf"`\[?{key}\]?`", text)] == []


def test_the_model_that_is_quoted_is_the_real_one():
    quoted = re.search(
        r"```text\n(.*?)```", (ROOT / "docs" / "pymc.md").read_text("utf-8"), re.DOTALL
    )
    assert textwrap.indent(quoted[1], 8 * " ") in inspect.getsource(hbsae.NormalNormal.build)

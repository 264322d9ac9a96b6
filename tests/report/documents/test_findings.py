"""What the page says in words and figures."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hbsae
from hbsae.report.documents.contents import model_tables
from hbsae.report.documents.display import Display
from hbsae.report.documents.html_tables import cells
from hbsae.report.documents.key_figures import extremes, overall
from hbsae.report.documents.methods_text import methods_paragraph
from hbsae.report.documents.references import cited_in
from hbsae.report.documents.words import without_folders
from hbsae.results.result import Result
from tests.published import areas, csv, eblup, refusal, roofs
from tests.support import ROOT, cli, generated_census, nested_error

RATES = areas().assign(y=lambda t: t["y"] / 500, se=0.01, people=np.arange(1, 21) ** 2)
RATES["town"] = "Town " + RATES["id"].str[-2:]


def shown(result, **labels):
    return Display.of(result, 0.95, labels)


def test_the_overall_figure_is_weighted_where_populations_are_known():
    fit = eblup(RATES, unit="fraction")
    plain, estimates = overall(shown(fit), 0, 0, {}), fit.estimates()["estimate"]
    assert (plain.value, "Each counts once" in plain.basis) == (f"{estimates.mean():.1%}", True)
    known = overall(shown(fit), 0, 0, {"spec": {"aggregate": {"weights": "people"}}})
    (whole,) = fit.aggregate(weights="people").estimates().itertuples()
    assert known.value == f"{np.average(estimates, weights=RATES['people']):.1%}" != plain.value
    assert known.interval == f"{whole.lower:.1%} to {whole.upper:.1%}"


def test_a_surveys_overall_gini_is_not_the_mean_of_its_areas():
    income = roofs()[1]["income"].to_numpy()
    survey = hbsae.Survey(roofs()[1], area="zone", welfare="income", replicates=20)
    figure = overall(shown(survey.direct({"g": "gini"}, seed=1)), 0, 0, {})
    gini = np.abs(income[:, None] - income).mean() / (2 * income.mean())
    assert float(figure.value) == pytest.approx(gini, abs=1e-4)


def test_the_highest_and_lowest_leave_out_what_is_suppressed():
    fit = eblup(RATES, unit="fraction", names="town")
    table = fit.estimates()
    order = table.sort_values("estimate")["name"].tolist()
    table.loc[table["estimate"].idxmax(), "flag"] = "suppress"
    found = extremes(shown(fit), table, 0, 0)
    assert [each.title for each in found.lowest] == order[:5]
    assert ([each.title for each in found.highest], found.suppressed) == (order[-2:-7:-1], 1)


def test_further_tables_get_names_and_percentages_only_where_they_apply():
    table = RATES.assign(id=range(1, 21), region=[1, 2] * 10)
    fit = eblup(table, unit="fraction", names="town")

    def first_row(table):
        found = cells(table, shown(fit, y="Rate"))
        return {c.key: text for c, (text, _) in zip(found.columns, found.rows[0], strict=True)}

    ranks, estimate = first_row(fit.ranks()), fit.estimates()["estimate"][0]
    assert (ranks["area"], ranks["indicator"]) == ("Town 00", "Rate")
    assert (ranks["estimate"], ranks["lower"].isdigit()) == (f"{estimate:.1%}", True)
    assert first_row(fit.differences())["lower"].endswith("pp")
    assert "%" not in first_row(fit.totals("people"))["estimate"]
    assert first_row(fit.aggregate("region", weights="people").estimates())["area"] == "1"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("In '/home/O'Brien/a b/t.csv', 'x' of 'data/u.XLSX'", "In 't.csv', 'x' of 'u.XLSX'"),
        (r"'C:\\Users\\me\\t.dta' and '/srv/census'", "'t.dta' and 'census'"),
        ("the area's 'north/2020' and 'a/b'", "the area's 'north/2020' and 'a/b'"),
    ],
)
def test_paths_lose_their_folders(text, expected):
    assert without_folders(text) == expected


@pytest.mark.filterwarnings("ignore::hbsae.HbsaeWarning")
@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/saved/format[15]-pymc6-*.nc")), ids=lambda p: p.stem
)
def test_every_citation_of_the_methods_has_its_reference(path):
    result = hbsae.load(path)
    assert isinstance(result, Result)
    text = methods_paragraph(shown(result), result.summary(), hbsae.Flags())
    citations = set(re.findall(r"\(([A-Z][^()]* \d{4}[ab]?)\)", text))
    assert len(cited_in(text)) == len(citations) > 0
    assert ("did NOT converge" in text) == (not result.converged)
    expected = {"space-time": "BYM2", "unit-ell": "Elbers", "logistic": "MacGibbon", "eblup": "Fay"}
    assert expected.get(path.stem.partition("6-")[2], "hbsae") in text


@pytest.mark.parametrize("robust", [False, True, 2.0])
def test_the_methods_name_a_robust_fit_and_the_transform(robust):
    census, sample = generated_census()
    sample = sample.assign(y=sample["y"] / (20 + sample["y"]))
    model = nested_error(sample, transform="cloglog", robust=robust, bootstrap=0, simulations=5)
    result = model.fit(method="eb", seed=1).predict(hbsae.Population(census, area="area"))
    text = methods_paragraph(shown(result), result.summary(), hbsae.Flags())
    assert "complementary log-log" in text
    assert ("robust to outliers" in text) == bool(robust)


@pytest.mark.parametrize(
    ("recorded", "parts"),
    [
        ({"formula": "y ~ x"}, None),
        ({"formula": "y ~ no_longer_allowed(x)"}, None),
        (
            {"formula": "y ~ s(log(x)) + (1 | a:b)"},
            "a penalised spline of log(x) and random intercepts by a:b",
        ),
        ({"formula": "y ~ x + (1 + x | g)"}, "random intercepts and slopes of x by g"),
        ({"formula": "y ~ (0 + x + log(z) | g)"}, "random slopes of x and log(z) by g"),
        ({"formula": ["y ~ rw(`age band`)", "z ~ rw(`age band`)"]}, "a random walk along age band"),
        ({"neighbours": True}, "BYM2 spatial effects (Riebler et al. 2016)"),
        (
            {"neighbours": True, "spatial": "sar"},
            "simultaneously autoregressive effects (Pratesi and Salvati 2008)",
        ),
        ({"time": "year"}, "first-order autoregressive effects over time (Rao and Yu 1994)"),
        (
            {"time": "year", "temporal": "random-walk", "effects": "heavy-tailed"},
            "effects that follow a random walk over time and heavy-tailed area effects",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::hbsae.HbsaeWarning")
def test_the_methods_name_the_parts_that_a_unit_level_fit_records(recorded, parts):
    result = hbsae.load(ROOT / "tests" / "saved" / "format5-pymc6-unit-hb.nc")
    options = result.origin.options | {"transform": "none"} | recorded
    result.origin = replace(result.origin, options=options)
    text = methods_paragraph(shown(result), result.summary(), hbsae.Flags())
    assert "come from a nested-error model of survey records" in text
    assert f"”. It has {parts}. " in text if parts else "It has" not in text


def test_a_run_leads_with_its_findings_and_shows_no_folder(tmp_path):
    csv(tmp_path, RATES.assign(x=RATES["x"].map("{} p".format)))
    (tmp_path / "spec.toml").write_text(
        'labels = { y = "Poverty rate" }\n'
        'data = { file = "table.csv", area = "id", se = "se", unit = "fraction", names = "town" }\n'
        'model = { kind = "fay-herriot", formula = "y ~ x", method = "eb" }\n'
    )
    assert cli("run", tmp_path / "spec.toml", "--out", tmp_path / "out").exit_code == 0
    page = html.unescape((tmp_path / "out" / "report.html").read_text(encoding="utf-8"))
    sections = re.findall(r'<section id="(\w+)"', page)
    assert sections[:6] == ["overall", "verdict", "extremes", "estimates", "methods", "checks"]
    assert all(part in page for part in ("Poverty rate", "Town 07", "In 'table.csv', flags"))
    assert not re.search(rf"{re.escape(tmp_path.name)}|>cv_pct<|>acvr<", page)
    notes = pd.read_excel(tmp_path / "out" / "estimates.xlsx", sheet_name=None, engine="openpyxl")
    assert tmp_path.name not in "".join(sheet.to_csv() for sheet in notes.values())


def test_labels_and_names_that_cannot_be_used(tmp_path):
    fit, path = eblup(RATES), tmp_path / "report.html"
    refusal("no indicator 'z'", hbsae.write_report, fit, path, labels={"z": "Z"})
    refusal("column of the boundaries", hbsae.write_report, fit, path, names="town")


BANDS = ["<18", "18-29", "30-64", "65+"]


def assert_walk_is_listed(result, levels):
    listed = model_tables(result, 0.95)["Parameters"].query("quantity == 'u_rw_band'")
    own = result.parameters().query("quantity == 'u_rw_band'").set_index("term")
    assert listed["term"].tolist() == levels
    assert listed["estimate"].tolist() == own.loc[levels, "estimate"].tolist()


@pytest.mark.filterwarnings("ignore::hbsae.HbsaeWarning")
@pytest.mark.parametrize("levels", [BANDS, ["none", "primary", "college", "doctorate"]])
def test_a_walks_levels_are_listed_in_its_order(levels):
    band = levels * 5 if levels is BANDS else pd.Categorical(levels * 5, levels, ordered=True)
    model = hbsae.FayHerriot("y ~ rw(band)", RATES.assign(band=band), area="id", se="se")
    assert_walk_is_listed(model.fit(seed=1, draws=100, burn_in=50), levels)


@pytest.mark.filterwarnings("ignore::hbsae.HbsaeWarning")
def test_a_unit_level_walk_is_listed_in_the_order_of_its_labels():
    census, sample = generated_census(areas=10, size=30, sampled=8, n=8)
    census, sample = (t.assign(band=np.resize(BANDS, len(t))) for t in (census, sample))
    survey = hbsae.Survey(sample, area="area", replicates=20)
    fit = hbsae.NestedError("y ~ x + rw(band)", survey).fit(seed=1, draws=100, burn_in=50)
    assert_walk_is_listed(fit.predict(hbsae.Population(census, area="area")), BANDS)

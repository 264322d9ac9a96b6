"""The Matérn field, against dense Gaussian processes on generated points."""

from itertools import product

import numpy as np
import pandas as pd
import pyproj
import pytest
from numpy.testing import assert_allclose
from scipy.special import k1, softmax

import hbsae
from hbsae.components.covariance_prior import CovariancePrior
from hbsae.components.effects.lattice import Lattice
from hbsae.components.effects.matern import RANGE, Matern
from hbsae.samplers.sparse.areas import AreaModel
from hbsae.samplers.sparse.start import first_tuning
from hbsae.tables.geography.points import Plane
from tests.support import theta_of

SHORT = {"seed": 1, "draws": 60, "burn_in": 40, "progress": False}
PLACE = {"coordinates": ["x", "y"], "crs": "plane"}
SCALE, COEFFICIENT_SD = 1.0, 2.0


def matern(points, others, reach):
    scaled = np.sqrt(8) * np.linalg.norm(points[:, None] - others, axis=-1) / reach + 1e-12
    return scaled * k1(scaled)


def field_on(points):
    return Matern.of(points, CovariancePrior("field", "exponential", np.ones(1), False), "points")


def generated(count, seed=1):
    """Generated: points in a square of side 100, a smooth field there, and squares as areas."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (count, 2))
    field = np.linalg.cholesky(matern(points, points, 70) + 1e-9 * np.eye(count))
    table = pd.DataFrame(points, columns=["x", "y"]).assign(field=field @ rng.normal(size=count))
    area = (points // 25).astype(int) @ [4, 1]
    return table.assign(id=range(count), area=area, z=table["field"] + rng.normal(0, 0.4, count))


def of_areas(table, **options):
    return hbsae.FayHerriot("z ~ 1", table.assign(se=0.4), area="id", se="se", **PLACE | options)


def of_units(table, **options):
    return hbsae.NestedError(
        "z ~ 1", hbsae.Survey(table, area="area", replicates=0), **PLACE | options
    )


@pytest.mark.parametrize(
    ("spacings", "of_sd", "of_correlation"), [(5, 0.09, 0.09), (15, 0.03, 0.03)]
)
def test_the_lattice_has_nearly_the_matern_covariance(spacings, of_sd, of_correlation):
    points = np.random.default_rng(1).random((400, 2))
    field = field_on(points)
    reach, weights = spacings * field.lattice.spacing, field.lattice.interpolation(points).toarray()
    found = weights @ np.linalg.solve(field.precision({RANGE: reach}).toarray(), weights.T)
    sd = np.sqrt(np.diag(found))
    assert_allclose(sd, 1, atol=of_sd)
    assert_allclose(found / np.outer(sd, sd), matern(points, points, reach), atol=of_correlation)


def test_the_log_determinant_is_that_of_the_precision():
    field = field_on(np.random.default_rng(1).random((30, 2)))
    each = [{RANGE: reach} for reach in (0.1, 0.5, 2.0)]
    exact = [np.linalg.slogdet(field.precision(hyper).toarray())[1] for hyper in each]
    assert_allclose(np.diff([field.log_determinant(hyper) for hyper in each]), np.diff(exact))


def test_the_pymc_form_has_that_precision():
    import pymc as pm

    field = field_on(np.random.default_rng(1).random((12, 2)))
    normals = np.random.default_rng(2).normal(size=(field.size, 1))
    with pm.Model() as model:
        field.build_hyperparameters()
        values = field.correlate(pm.Data("normals", normals))
    values, reach = pm.draw([values, model[RANGE]], random_seed=1, mode="FAST_COMPILE")
    assert_allclose(values.T @ field.precision({RANGE: reach}) @ values, normals.T @ normals)


def test_an_empty_sea_and_a_slant_cost_few_nodes():
    rng = np.random.default_rng(1)
    square, strip = rng.random((400, 2)), rng.random((400, 2)) * [4, 0.25]
    spacing = Lattice.around(square).spacing
    assert Lattice.around(np.vstack([square, [[30, 30]]])).spacing < 2.5 * spacing
    slanting = strip @ np.array([[1, 1], [-1, 1]]) / np.sqrt(2)
    assert_allclose(Lattice.around(slanting).spacing, Lattice.around(strip).spacing, rtol=1e-3)


def exact_posterior(table, lattice, targets, groups, unit_sds, typical_sd):
    """Return the means and sds of `targets` @ the rows' true values, by quadrature.

    The data are the first rows. The covariance is the dense Matérn one, with no lattice.
    """
    points, y = table[["x", "y"]].to_numpy(), table["z"].dropna().to_numpy()
    same, n = groups[:, None] == groups, len(y)
    ranges = np.geomspace(1.5 * lattice.spacing, 2 * lattice.extent, 25)[1::2]
    rate = np.log(2) * 0.2 * lattice.extent
    logs, moments = [], []
    for reach in ranges:
        correlation = matern(points, points, reach)
        for sd, area_sd in product(np.geomspace(0.2, 3.5, 12), np.arange(0.025, 0.8, 0.05)):
            prior = COEFFICIENT_SD**2 + sd**2 * correlation + area_sd**2 * same
            values, vectors = np.linalg.eigh(prior[:n, :n])
            cross, rotated = targets @ prior[:, :n] @ vectors, vectors.T @ y
            own = np.sum(targets @ prior * targets, axis=1)
            of_prior = -rate / reach - np.log(reach) + np.log(sd) - sd / typical_sd
            for unit_sd in unit_sds:
                total = values + unit_sd**2
                of_data = -(np.log(total).sum() + rotated**2 @ (1 / total)) / 2
                logs.append(of_prior - (area_sd**2 + unit_sd**2) / (2 * SCALE**2) + of_data)
                mean = cross @ (rotated / total)
                moments.append([mean, own - cross**2 @ (1 / total) + mean**2])
    mean, square = np.tensordot(softmax(logs), moments, 1)
    return mean, np.sqrt(square - mean**2)


def in_standard_errors(draws, exact, method):
    """Return the largest gap of the draws' "mean" or "sd", in Monte Carlo standard errors."""
    import arviz as az

    found = draws.mean(axis=0) if method == "mean" else draws.std(axis=0)
    chains = np.moveaxis(draws.reshape(3, -1, len(exact)), -1, 0)
    errors = np.array([az.mcse(each, method=method) for each in chains], float).ravel()
    return np.abs((found - exact) / errors).max()


def test_areas_agree_with_a_dense_gaussian_process():
    table = generated(110)
    table.loc[100:, "z"] = np.nan
    model = of_areas(table, priors=hbsae.Priors(scale=SCALE, coefficient_sd=COEFFICIENT_SD))
    field = model.observed[1].shared[0]
    exact = exact_posterior(
        table, field.lattice, np.eye(110), np.arange(110), [0.4], field.prior.scale[0]
    )
    fit = model.fit(seed=1, draws=400, burn_in=200)
    theta = theta_of(fit)[..., 0]
    assert in_standard_errors(theta, exact[0], "mean") < 4
    # At single points the lattice's error in an sd is up to 6.4%, which these draws can detect.
    assert_allclose(theta.std(axis=0), exact[1], rtol=0.064 + 3 * 0.02)
    assert_allclose(np.mean(theta.std(axis=0) / exact[1]), 1, atol=0.02)


def test_a_census_agrees_with_a_dense_gaussian_process():
    table = generated(260)
    census, sample = table[100:].drop(columns="z").assign(n=10**8), table[:100]
    priors = hbsae.Priors(scale=SCALE, unit_scale=SCALE, coefficient_sd=COEFFICIENT_SD)
    model = of_units(sample, priors=priors)
    field, inside = model.equations[0].effects[0], np.eye(16)[census["area"]].T
    targets = np.pad(inside / inside.sum(axis=1, keepdims=True), [(0, 0), (100, 0)])
    rows, groups = pd.concat([sample, census]), table["area"].to_numpy()
    unit_sds = np.arange(0.2, 0.7, 0.025)
    exact = exact_posterior(rows, field.lattice, targets, groups, unit_sds, field.prior.scale[0])
    fit = model.fit(seed=1, draws=400, burn_in=200)
    result = fit.predict(hbsae.Population(census, area="area", counts="n"))
    assert in_standard_errors(theta_of(result)[..., 0], exact[0], "mean") < 4
    assert in_standard_errors(theta_of(result)[..., 0], exact[1], "sd") < 4


@pytest.mark.slow
@pytest.mark.parametrize("build", [of_areas, of_units])
def test_nuts_agrees(build):
    model = build(generated(40))
    fits = [
        model.fit(seed=1, draws=400, burn_in=300, engine=engine).parameters()
        for engine in ("gibbs", "nuts")
    ]
    ours, theirs = (each.set_index("quantity").loc[[RANGE, "spatial_field_sd"]] for each in fits)
    # An effective sample of 200 in each leaves their difference this standard error.
    assert (np.abs(ours["estimate"] - theirs["estimate"]) < 4 * 0.1 * ours["sd"]).all()


def test_the_field_shrinks_away_without_a_pattern():
    table = generated(300)
    noise = table.assign(z=table["z"] - table["field"])
    sds = [
        of_units(each)
        .fit(**SHORT)
        .parameters()
        .set_index("quantity")["estimate"]["spatial_field_sd"]
        for each in (table, noise)
    ]
    assert sds[0] > 0.5
    assert sds[1] < 0.12


@pytest.mark.parametrize("build", [of_areas, of_units])
def test_row_order_and_the_units_of_distance_change_nothing(build):
    table = generated(40)
    moved = table.assign(x=1024 * table["x"], y=1024 * table["y"])
    fits = [build(each).fit(**SHORT).parameters() for each in (table, moved)]
    scale = np.where(fits[0]["quantity"] == RANGE, 1024, 1)
    assert_allclose(fits[1]["estimate"], scale * fits[0]["estimate"], rtol=1e-4)
    if build is of_units:
        shuffled = build(table.sample(frac=1, random_state=1)).fit(**SHORT).parameters()
        assert_allclose(shuffled["estimate"], fits[0]["estimate"], rtol=1e-4)


@pytest.mark.parametrize(
    ("crs", "centre"),
    [("EPSG:4326", (180, -17)), ("EPSG:4326", (25, 68)), ("EPSG:3857", (25, 68))],
)
def test_distances_are_those_on_the_earth(crs, centre):
    degrees = centre + np.random.default_rng(1).uniform(-4, 4, (30, 2))
    degrees[:, 0] = (degrees[:, 0] + 180) % 360 - 180
    to_crs = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
    points = np.column_stack(to_crs.transform(*degrees.T))
    flat = Plane.around(points, crs)(points)
    metres = pyproj.Geod(ellps="WGS84").inv(*degrees[:15].T, *degrees[15:].T)[2]
    assert_allclose(np.linalg.norm(flat[:15] - flat[15:], axis=1), metres / 1000, rtol=0.003)


def test_the_antimeridian_changes_nothing():
    table = generated(40)
    points = []
    for west in (10, 178):
        own = table.assign(x=(west + table["x"] / 25 + 180) % 360 - 180, y=table["y"] / 25 - 19)
        points.append(of_areas(own, crs=4326).data.points)
    assert_allclose(*points, atol=1e-5)


def test_a_saved_fit_keeps_its_field(tmp_path):
    table = generated(40).assign(se=0.4, w=lambda rows: -rows["z"])
    options = {"area": "id", "se": ["se", "se"]}
    fit = hbsae.NormalNormal("z + w ~ 1", table, **options, **PLACE).fit(**SHORT)
    fit.save(tmp_path / "fit.nc")
    loaded = hbsae.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.estimates(), fit.estimates())
    assert_allclose(loaded.loo().pointwise["elpd_loo"], fit.loo().pointwise["elpd_loo"])


def test_a_fit_knows_its_points_again():
    table = generated(40)
    fit, census = of_units(table).fit(**SHORT), hbsae.Population(table, area="area")
    with pytest.raises(hbsae.SpecError, match="not the model"):
        fit.predict(census, model=of_units(table.assign(x=table["x"][::-1].to_numpy())))


def test_auto_takes_the_surveys_coordinates(capsys):
    table = generated(60)
    survey = hbsae.Survey(table, area="area", replicates=0, **PLACE)
    model = hbsae.auto("z ~ 1", survey, population=hbsae.Population(table, area="area"))
    assert 'coordinates = ["x", "y"]' in capsys.readouterr().out
    assert Matern in map(type, model.equations[0].effects)
    assert not hbsae.NestedError("z ~ 1", survey).equations[0].effects
    hbsae.auto("z ~ 1", survey, population=hbsae.Population(table[["area"]], area="area"))
    assert "No spatial field" in capsys.readouterr().out


def in_degrees(**changes):
    table = generated(20).eval("lon = 100 + x / 50").eval("lat = y / 50")
    for column, values in changes.items():
        table.loc[: len(values) - 1, column] = values
    return table


DEGREES = {"coordinates": ["lon", "lat"], "crs": "EPSG:4326"}


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (in_degrees(lon=[0, 0], lat=[0, 0]), DEGREES, r"\(0, 0\).* 2 rows \(1, 2\)"),
        (in_degrees(lat=[np.nan]), DEGREES, r"missing.* 1 row \(1\)"),
        (in_degrees(), DEGREES | {"coordinates": ["lat", "lon"]}, "swapped"),
        (in_degrees(lon=[1], lat=[101]), DEGREES, r"swapped.* 1 row \(1\)"),
        (in_degrees(), DEGREES | {"crs": None}, "look like degrees in all 20 rows.* no `crs`"),
        (in_degrees(), DEGREES | {"crs": "EPSG:32631"}, "look like degrees.* projected"),
        (in_degrees(), DEGREES | {"crs": "Earth"}, "crs cannot be 'Earth'"),
        (in_degrees(), {"coordinates": ["lon"]}, "two columns"),
        (in_degrees(), {"coordinates": None}, "crs is set, but not"),
        (in_degrees().assign(x=1, y=2), {}, "1 different point"),
    ],
)
def test_bad_coordinates_are_refused(table, options, message):
    with pytest.raises(hbsae.HbsaeError, match=message):
        of_units(table, **options)


def test_coordinates_that_could_be_degrees_draw_a_warning():
    with pytest.warns(hbsae.HbsaeWarning, match="on a plane, though all 20 rows could be degrees"):
        of_areas(generated(20).eval("y = y / 2"), crs=None)


def test_a_census_far_from_the_survey():
    table = generated(40)
    fit = of_units(table).fit(**SHORT)
    with pytest.raises(hbsae.DataError, match=r"All 40 points .* lie far"):
        fit.predict(hbsae.Population(table.eval("x = x + 1000"), area="area"))
    with pytest.warns(hbsae.HbsaeWarning, match=r"1 row \(3\) .* lie far"):
        fit.predict(hbsae.Population(table.eval("x = x + 1000 * (id == 2)"), area="area"))
    with pytest.raises(hbsae.SpecError, match="cannot use coordinates"):
        of_units(table).fit(method="eb")


def test_a_field_stays_sparse_beside_neighbours_and_time(monkeypatch):
    """The sampler then leaves out what links frequencies, which must change no estimate."""
    rng, places = np.random.default_rng(1), generated(24)
    table = pd.concat([places.assign(year=year) for year in range(3)], ignore_index=True)
    table = table.assign(z=table["field"] + rng.normal(0, 0.5, 72), se=0.4)
    options = {"area": ["id", "year"], "time": "year", "se": "se"}
    options["neighbours"] = {place: [place + 1] for place in range(23)}
    draws = []
    for cheap, approximate in ((np.inf, False), (0, True)):
        monkeypatch.setattr("hbsae.samplers.sparse.layout._CHEAP_FIELD", cheap)
        model = hbsae.FayHerriot("z ~ 1", table, **options, **PLACE)
        layout = first_tuning(AreaModel(model.observed[1], model.priors, False)).layout
        assert layout.approximate == approximate
        assert layout.border < 10
        draws.append(theta_of(model.fit(seed=1, draws=300, burn_in=150))[..., 0])
    assert in_standard_errors(draws[1], draws[0].mean(axis=0), "mean") < 4 * np.sqrt(2)

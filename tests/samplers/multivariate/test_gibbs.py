import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hbsae
from tests.support import ROOT, generated_census, nested_rates, python, raw_draws


def model(**options):
    return hbsae.LogisticNormal("low + high ~ x", nested_rates(), area="id", n="n", **options)


def test_each_setting_has_its_effect():
    def zeta(**options):
        return raw_draws(model(), **{"seed": 1, "draws": 60, "burn_in": 100} | options)["zeta"]

    base = zeta()
    assert base.shape == (3, 60, 14, 2)
    assert len({chain.tobytes() for chain in base}) == 3
    assert_array_equal(zeta(), base)
    assert_array_equal(zeta(draws=20, thin=3), base[:, 2::3])
    assert len(zeta(chains=4)) == 4
    for option in [{"seed": 2}, {"burn_in": 150}, {"burn_in": 1}]:
        assert not np.array_equal(zeta(**option), base)


def test_starts_are_more_dispersed_than_the_posterior():
    sampler, rng = model().target.fast_sampler(), np.random.default_rng(1)
    chains = [sampler.start(rng) for _ in range(300)]
    starts = sampler.parameters(np.array([np.r_[c.state.beta, c.state.phi] for c in chains]))
    posterior = raw_draws(model(), seed=1, draws=1000)
    for name, values in starts.items():
        assert (values.std(axis=0) >= 1.2 * posterior[name].std(axis=(0, 1)) - 1e-12).all()


def test_the_choice_of_engine():
    assert model().fit(seed=1).summary()["engine"] == "gibbs"
    with pytest.raises(hbsae.SpecError, match="target_accept is a setting of NUTS"):
        model().fit(engine="gibbs", target_accept=0.95)
    sample = generated_census()[1].assign(rich=lambda table: table["y"] > 22)
    logistic = hbsae.LogisticMixed("rich ~ x", hbsae.Survey(sample, area="area")).fit(seed=1)
    assert (logistic.summary()["engine"], logistic.converged) == ("gibbs", True)
    grouped = hbsae.FayHerriot("low ~ (1 | group)", nested_rates(), area="id").fit(seed=1)
    assert (grouped.summary()["engine"], grouped.converged) == ("gibbs", True)


def test_a_run_imports_no_pymc(tmp_path):
    crops = (ROOT / "models" / "crops.toml").read_text().replace('"eb"', '"hb"')
    (tmp_path / "hb.toml").write_text(crops.replace("..", ROOT.as_posix()))
    specs = [f"models/{name}.toml" for name in ("tuscany", "milk", "regions_nn")]
    loaded = python(
        "-c",
        "import sys; from tests.support import cli;"
        f"assert not any(cli('run', spec, '--out', r'{tmp_path}', '--no-report').exit_code"
        " for spec in sys.argv[1:]); print(*sys.modules)",
        *specs,
        tmp_path / "hb.toml",
        cwd=ROOT,
    )
    assert "numba" in loaded.split()
    assert not {"pymc", "pytensor", "nutpie"} & set(loaded.split())


def test_draws_that_cannot_fit_in_memory_are_refused():
    many = hbsae.NormalNormal("low + high ~ x", nested_rates(20_000), area="id")
    with pytest.raises(hbsae.SpecError, match=r"GB of memory.*Lower `draws`"):
        many.fit(draws=3_000_000)
    with pytest.raises(hbsae.SpecError, match="Lower `thin`"):
        model().fit(thin=10**9)

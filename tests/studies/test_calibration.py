"""The quick version of `hbsae calibrate`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hbsae.samplers.runner import sample_once
from hbsae.studies.calibration import RANKED, check, engines, overview, uniformity
from hbsae.studies.calibration_cases import CASES
from hbsae.studies.calibration_effects import EFFECTS
from hbsae.studies.calibration_parts import PARTS
from hbsae.studies.calibration_space_time import AREA_PARTS
from tests.support import cli

SLOW = {*AREA_PARTS, *EFFECTS, *PARTS, "all-parts", "logistic-parts"} - {"cluster-effects"}
PAIRS = [
    pytest.param(name, engine, marks=[pytest.mark.slow] * (engine == "nuts" or name in SLOW))
    for name in CASES
    for engine in engines(name)
]


@pytest.mark.parametrize(("name", "engine"), PAIRS)
def test_ranks_are_uniform(name, engine):
    replicates = 20 if name in AREA_PARTS | EFFECTS else 60 if engine == "gibbs" else 30
    assert overview(check(name, engine, replicates, seed=1, workers=1))["passed"].all()


def counting_the_data_four_times(target, settings):
    sampling = target.hierarchy.sampling
    hierarchy = replace(
        target.hierarchy, sampling=replace(sampling, n_effective=4 * sampling.n_effective)
    )
    return sample_once(replace(target, hierarchy=hierarchy), settings)


def with_a_prior_too_tight(target, settings):
    own = target.hierarchy.area_effects
    tight = replace(own.lasting, prior=replace(own.prior, scale=own.prior.scale / 4))
    hierarchy = replace(target.hierarchy, area_effects=replace(own, effects=(tight,)))
    return sample_once(replace(target, hierarchy=hierarchy), settings)


@pytest.mark.parametrize(
    ("name", "broken"),
    [("multinomial", counting_the_data_four_times), ("normal-normal", with_a_prior_too_tight)],
)
def test_a_broken_sampler_is_caught(name, broken):
    assert not overview(check(name, "gibbs", 60, seed=1, workers=1, sample=broken))["passed"].any()


def test_the_p_values_are_uniform_for_uniform_ranks():
    ranks = np.random.default_rng(1).integers(RANKED + 1, size=(60, 4000))
    assert stats.kstest(uniformity(ranks), "uniform").statistic < 0.03


def test_the_command(tmp_path):
    done = cli(
        "calibrate", "fay-herriot", "--engine", "gibbs", "--replicates", 20, "--out", tmp_path
    )
    assert "True" in done.stdout
    assert {"area_sd[0]", "misfit"} < set(pd.read_csv(tmp_path / "calibration.csv")["quantity"])
    assert cli("calibrate", "mixture", "--engine", "nuts").exit_code == 2

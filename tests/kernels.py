"""Compiles the samplers' kernels, two at a time. Otherwise each test worker compiles them all."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import hbsae
from tests.maps import map_model
from tests.support import clustered_census, nested_rates, raw_draws, with_parts

SHORT = {"seed": 1, "draws": 4, "burn_in": 10}
warnings.simplefilter("ignore", hbsae.HbsaeWarning)


def sparse():
    raw_draws(map_model(spatial="sar"), **SHORT)
    raw_draws(with_parts(clustered_census()[1], False), **SHORT)


def multivariate():
    """Each pair is compiled apart. They share one cache file, so one process must write them."""
    for kind in (hbsae.LogisticNormal, hbsae.NormalNormal):
        for options in ({}, {"covariate_variance": {"x": "var_x"}}):
            raw_draws(kind("low + high ~ x", nested_rates(), area="id", **options), **SHORT)


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for task in [pool.submit(each) for each in (sparse, multivariate)]:
            task.result()

"""Which recipe is best for nested poverty rates, when samples are clustered and weighted?"""

from functools import cache, partial
from typing import Any

import pandas as pd

from hbsae.components.priors import Priors
from hbsae.models.logistic_normal import LogisticNormal
from hbsae.parallel import Workers
from hbsae.results.result import Result
from hbsae.studies.eusilc import GeneratedEusilc, generate_eusilc
from hbsae.studies.harness import Study, simulate
from hbsae.survey.direct import DirectEstimates

DOMAIN = ["region", "household_type"]
RATES = {
    name: {"kind": "headcount", "median_share": share}
    for name, share in {"pr80": 0.48, "pr": 0.6, "pr120": 0.72}.items()
}
_PAPER = "pr80 + pr + pr120 ~ 0 + C(household_type) + C(household_type):scale(gdp)"
_BY_REGION = "pr80 + pr + pr120 ~ C(household_type) + C(region)"
_WISHART = Priors(area_effects="wishart", scale=1, coefficient_sd=10)
RECIPES: dict[str, dict[str, Any]] = {
    "paper": {"formula": _PAPER, "priors": _WISHART},
    "smoothed": {"formula": _PAPER, "smooth": True},
    "multinomial": {"formula": _PAPER, "sampling": "multinomial"},
    "multinomial, regions": {"formula": _BY_REGION, "sampling": "multinomial"},
}
_CHAINS: dict[str, Any] = {"draws": 2000}  # stated, so that a failed run is counted, not repeated


@cache
def _population() -> tuple[GeneratedEusilc, pd.DataFrame]:
    population = generate_eusilc()
    return population, population.truth(DOMAIN, RATES)


def _draw(seed: int) -> tuple[DirectEstimates, pd.DataFrame]:
    population, truth = _population()
    return population.survey(DOMAIN, seed).direct(RATES, seed=seed, progress=False), truth


def _fit(options: dict[str, Any], direct: DirectEstimates, seed: int) -> Result:
    # Listing every domain as a covariate row gets those that a sample misses predicted too.
    domains = pd.DataFrame({"household_type": range(1, 10)})
    covariates = _population()[0].regions.merge(domains, how="cross")
    model = LogisticNormal(data=direct, covariates=covariates, **options)
    return model.fit(seed=seed, progress=False, **_CHAINS)


def thresholds_study(replicates: int = 30, *, seed: int, workers: Workers) -> Study:
    estimators = {name: partial(_fit, options) for name, options in RECIPES.items()}
    return simulate(
        _draw,
        {"direct": lambda direct, seed: direct, **estimators},
        replicates=replicates,
        seed=seed,
        workers=workers,
    )

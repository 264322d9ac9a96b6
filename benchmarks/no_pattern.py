"""What neighbours cost when the area effects are in truth independent.

The data are generated, on the map of Alabama and Georgia. A fifth of the counties have no sample.
"""

import warnings

import numpy as np
import pandas as pd
from common import ROOT, show
from scipy.special import expit

import hbsae

REPLICATES = 30
FIPS = pd.read_csv(ROOT / "data" / "us_county_poverty.csv", dtype={"fips": str})["fips"]
MAP = {"neighbours": ROOT / "data" / "us_counties.geojson"}
EFFECTS = {"independent": {}, "bym2": MAP, "sar": MAP | {"spatial": "sar"}}


def generated(sampling: str, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
    rng, count = np.random.default_rng(seed), len(FIPS)
    x, n = rng.normal(size=count), rng.integers(20, 200, count)
    latent = -1.5 + 0.3 * x + rng.normal(0, 0.25, count)
    truth = latent if sampling == "normal" else expit(latent)
    y = rng.normal(truth, np.sqrt(6 / n)) if sampling == "normal" else rng.binomial(n, truth) / n
    y[rng.random(count) < 0.2] = np.nan
    return pd.DataFrame({"fips": FIPS, "x": x, "n": n, "y": y, "v": 6 / n}), truth


def estimates(sampling: str, table: pd.DataFrame, seed: int, options: dict) -> pd.DataFrame:
    if sampling == "normal":
        model = hbsae.FayHerriot("y ~ x", table, area="fips", variance="v", **options)
    else:
        own = {"area": "fips", "n_effective": "n", "sampling": sampling}
        model = hbsae.LogisticNormal("y ~ x", table, **own, **options)
    return model.fit(seed=seed, draws=500, burn_in=200).estimates()


if __name__ == "__main__":
    warnings.simplefilter("ignore", hbsae.HbsaeWarning)
    rows = []
    for sampling in ("normal", "multinomial"):
        squares, covered = np.empty((2, len(EFFECTS), REPLICATES))
        for seed in range(REPLICATES):
            table, truth = generated(sampling, seed)
            for j, options in enumerate(EFFECTS.values()):
                found = estimates(sampling, table, seed, options)
                squares[j, seed] = np.mean((found["estimate"] - truth) ** 2)
                covered[j, seed] = np.mean((found["lower"] < truth) & (truth < found["upper"]))
        ratios = np.sqrt(squares.mean(axis=1) / squares[0].mean())
        for name, ratio, coverage in zip(EFFECTS, ratios, covered.mean(axis=1), strict=True):
            rows.append({"sampling": sampling, "effects": name, "RMSE": ratio, "covered": coverage})
    show("RMSE relative to that of independent effects, and coverage of 95% intervals", rows)

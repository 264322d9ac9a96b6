"""The three area-level examples as a careful user would write them in PyMC, sampled by nutpie.

It prints the CPU seconds of the sampling alone.

usage: python plain_pymc.py TABLE EXAMPLE DRAWS OUTPUT
"""

import sys
import time

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

table, example, draws = pd.read_csv(sys.argv[1]), sys.argv[2], int(sys.argv[3])
names = [name[4:] for name in table if name.startswith("var_")]
size, y = len(names), table[names].to_numpy()
psi = np.empty((len(table), size, size))
for j, k in zip(*np.triu_indices(size), strict=True):
    column = f"var_{names[j]}" if j == k else f"cov_{names[j]}_{names[k]}"
    psi[:, j, k] = psi[:, k, j] = table[column]
whitener = np.linalg.inv(np.linalg.cholesky(psi))

with pm.Model() as model:
    if example == "regions_nn":
        x = (table["unemployment"] - table["unemployment"].mean()).to_numpy()[:, None]
        level = pm.Normal("level", 0, 1000, initval=y.mean(axis=0), shape=size)
        mean = level + pm.Normal("slope", 0, 1000, shape=size) * x
        root = pt.diag(pm.Uniform("sd", 0, 100, shape=size))
    else:
        x = ((table["gdp"] - table["gdp"].mean()) / table["gdp"].std()).to_numpy()[:, None]
        kind = table["household_type"].to_numpy() - 1
        level, slope = (pm.Normal(name, 0, 10, shape=(9, size)) for name in ("level", "slope"))
        mean = level[kind] + slope[kind] * x
        # Bartlett's factor of a Wishart precision, since PyMC 5 cannot sample pm.Wishart.
        factor = pt.diag(pt.sqrt(pm.ChiSquared("diagonal", size - np.arange(size))))
        factor = factor[np.tril_indices(size, -1)].set(pm.Normal("below", shape=3))
        root = pt.linalg.inv(factor).T
    if example == "thresholds_nn":  # the data are strong here, so the centred form is fastest
        theta = pm.Flat("theta", shape=y.shape, initval=y)
        standard = (theta - mean) @ factor
        pm.Potential("effects", len(y) * pt.log(pt.diag(factor)).sum() - (standard**2).sum() / 2)
    else:
        latent = mean + pm.Normal("effects", shape=y.shape) @ root.T
        if example == "thresholds_ln":
            odds = pt.exp(latent)
            latent = odds.cumsum(axis=1) / (1 + odds.sum(axis=1, keepdims=True))
        theta = pm.Deterministic("theta", latent)
    pm.Potential("y", -((whitener * (y - theta)[:, None, :]).sum(axis=-1) ** 2).sum() / 2)

compiled = nutpie.compile_pymc_model(model)
began = time.process_time()
trace = nutpie.sample(compiled, draws=draws, tune=400, chains=3, seed=1, progress_bar=False)
print(time.process_time() - began)
np.save(sys.argv[4], trace["posterior"]["theta"].to_numpy())

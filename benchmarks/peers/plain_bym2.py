"""The grapes model with BYM2 effects, as PyMC's ICAR invites one to write it, sampled by nutpie.

usage: python plain_bym2.py TABLE PAIRS FORM DRAWS OUTPUT
FORM is "plain", or "collapsed" to integrate the independent effects out. Prints the CPU seconds.
"""

import sys
import time

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.sparse.csgraph import connected_components

table, pairs = pd.read_csv(sys.argv[1]), pd.read_csv(sys.argv[2]).to_numpy() - 1
form, draws = sys.argv[3], int(sys.argv[4])
y, psi, x = table["grapehect"].to_numpy(), table["var"].to_numpy(), table[["area", "workdays"]]
x = np.column_stack([np.ones(len(y)), (x - x.mean()) / x.std()])
links = np.zeros((len(y), len(y)), int)
links[pairs[:, 0], pairs[:, 1]] = links[pairs[:, 1], pairs[:, 0]] = 1
pieces, piece = connected_components(links)  # the mainland, and Elba


def scaled_icar(j: int) -> pt.TensorVariable:
    own = links[piece == j][:, piece == j]
    variances = np.diag(np.linalg.pinv(np.diag(own.sum(axis=1)) - own, 1e-10, hermitian=True))
    return pm.ICAR(f"field{j}", W=own) / np.exp(np.log(variances).mean() / 2)


with pm.Model() as model:
    beta = pm.Normal("beta", [y.mean(), 0, 0], 2.5 * y.std())
    sd, share = pm.HalfNormal("sd", 2.5 * y.std()), pm.Beta("share", 0.5, 1)
    by_piece = pt.concatenate([scaled_icar(j) for j in range(pieces)])
    field = by_piece[piece.argsort(kind="stable").argsort()]
    mean = x @ beta + sd * pm.math.sqrt(share) * field
    own = sd**2 * (1 - share)
    if form == "plain":
        theta = pm.Deterministic("theta", mean + own**0.5 * pm.Normal("v", shape=len(y)))
        pm.Normal("y", theta, psi**0.5, observed=y)
    else:
        pm.Normal("y", mean, (own + psi) ** 0.5, observed=y)
        weight = own / (own + psi)
        given_y = (weight * psi) ** 0.5 * pm.Normal("v", shape=len(y))
        pm.Deterministic("theta", mean + weight * (y - mean) + given_y)

compiled, began = nutpie.compile_pymc_model(model), time.process_time()
trace = nutpie.sample(compiled, draws=draws, tune=400, chains=3, seed=1, progress_bar=False)
print(time.process_time() - began)
np.save(sys.argv[5], trace["posterior"]["theta"].to_numpy())

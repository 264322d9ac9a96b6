"""Ways to look inside the sparse sampler, and small models that reach all of its parts."""

import numpy as np
import pandas as pd

import hbsae
from hbsae.samplers.sparse.areas import AreaModel
from hbsae.samplers.sparse.chain import Chain
from hbsae.samplers.sparse.kernels.algebra import replay
from hbsae.samplers.sparse.kernels.context import context_of, kernel
from hbsae.samplers.sparse.kernels.whitening import gradient
from hbsae.samplers.sparse.records import RecordModel
from hbsae.samplers.sparse.start import first_tuning
from tests.maps import map_model
from tests.support import clustered_census, nested_error

TAILS = {"effects": "heavy-tailed"}
RING = pd.DataFrame({"area": range(16), "neighbour": np.roll(range(16), 1)})


@kernel
def _replay(program, position, slots):
    replay(program, position, slots)


@kernel
def _gradient(context):
    gradient(context, context.point)


def replayed(tape, expressions, positions):
    """Return (position, expression), as the compiled code computes them."""
    wanted, program = [tape.slot(each) for each in expressions], tape.program()
    slots = np.empty((len(positions), len(program.operations)))
    for position, own in zip(np.array(positions, float, order="C"), slots, strict=True):
        _replay(program, position, own)
    return slots[:, wanted]


def gradient_of(chain):
    _gradient(context_of(chain.tuning.arguments, chain.state, chain.rng))
    return chain.state.scratch.slope.copy()


def chain_of(model):
    """Return a chain of any model, whichever sampler the table would give it."""
    if hasattr(model, "equations"):
        sparse = RecordModel(model.equations[0])
    else:
        sparse = AreaModel(model.target.hierarchy, model.target.priors, False)
    rng = np.random.default_rng(1)
    return Chain(first_tuning(sparse), rng, sparse.own_move(rng))


def somewhere(space, rng):
    """Return a position of the hyperparameters, well within their priors."""
    count = len(space)
    return np.where(space.positive, rng.uniform(0.2, 0.9, count), rng.uniform(-1.5, 1.5, count))


def wander(chain):
    """Put a chain at a random position and z, and return that z."""
    z = chain.rng.standard_normal(chain.tuning.layout.size)
    chain.settle(somewhere(chain.model.space, chain.rng), z)
    return z


def approximate(monkeypatch, *, field=True, border=True):
    """Give a small model the layout of a large one."""
    if field:
        monkeypatch.setattr("hbsae.samplers.sparse.layout._CHEAP_FIELD", 0)
    if border:
        monkeypatch.setattr("hbsae.samplers.sparse.layout._CHEAP_BORDER", -np.inf)


def of_records(formula="y ~ x", **options):
    return nested_error(clustered_census()[1], formula, {"cluster": "ea", "psu": "ea"}, **options)


def of_binary_records(formula="rich ~ z", **options):
    survey = hbsae.Survey(clustered_census()[1], area="area", weights="w", replicates=0)
    return hbsae.LogisticMixed(formula, survey, **options)


MODELS = {
    "bym2 of two, with tails": lambda: map_model("y + w ~ x", spatial="bym2", **TAILS),
    "sar and a walk, with tails": lambda: map_model(spatial="sar", temporal="random-walk", **TAILS),
    "counts with bym2 and ar1": lambda: map_model(
        "cases ~ x", kind=hbsae.Poisson, exposure="n", spatial="bym2", temporal="ar1"
    ),
    "sar of two, and a walk": lambda: map_model("y + w ~ x", spatial="sar", temporal="random-walk"),
    "a noisy covariate": lambda: map_model(
        "y + w ~ x", spatial="sar", covariate_variance={"x": "var_x"}, effect_scale="z"
    ),
    "rates with slopes and a curve": lambda: map_model(
        ["low ~ s(x)", "high ~ z + (1 + z | zone)"],
        kind=hbsae.LogisticNormal,
        n_effective="n",
        sampling="multinomial",
        temporal="ar1",
    ),
    "mixture errors": lambda: of_records(
        errors="mixture", area_scales=True, cluster_effects=True, weighted=True
    ),
    "binary records": lambda: of_binary_records("rich ~ z + (1 | zone)", neighbours=RING),
}

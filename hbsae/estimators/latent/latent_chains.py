"""The chains: moves of the hyperparameters that carry the effects along, and moves of the effects.

Both are made in the coordinates z of `transport`. With z held, a new set of hyperparameters brings
effects that suit it, so that the move is nearly one on their marginal posterior (Knorr-Held and Rue
2002). z itself is nearly standard normal, and Hamiltonian steps that are exact for that
distribution (Shahbaba and others 2014) give an almost independent value in a few steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hbsae.arrays import Floats, blocks
from hbsae.components.structured_effects import NORMAL_PART
from hbsae.estimators.approximation import Approximation
from hbsae.estimators.burn_in import repeats, windows, working_likelihood
from hbsae.estimators.latent.latent_model import LatentModel, Working
from hbsae.estimators.latent.proposal import Proposal
from hbsae.estimators.latent.transport import Point, Transport
from hbsae.limits import check_memory
from hbsae.mcmc.settings import Settings
from hbsae.mcmc.target import Chains, Draws
from hbsae.progress import tracked
from hbsae.seeds import stream

_QUARTER_TURN = np.pi / 2  # after which a standard normal z is independent of where it began
_MOST_STEPS, _MOST_MOVES, _MOVES_PER_TURN = 48, 24, 4
_TURN_ACCEPTANCE, _MOVE_ACCEPTANCE = 0.88, 0.3
_MOST_INDEPENDENT = 4  # hyperparameters, for which independent proposals are accepted often


@dataclass
class _Tuning:
    working: Working
    proposal: Proposal
    moves: int  # of the hyperparameters, in one iteration
    reach: float = 1.0
    step: float = _QUARTER_TURN / 2


class _State:
    """Of all chains together."""

    def __init__(self, transport: Transport, z: Floats, rng: np.random.Generator) -> None:
        self.transport, self.z, self.rng = transport, z, rng
        self.point = transport.at(z)

    def _accepted(self, log_ratio: Floats) -> tuple[np.ndarray, float]:
        """The chains that move, and their mean chance of it."""
        chance = np.exp(np.minimum(np.where(np.isnan(log_ratio), -np.inf, log_ratio), 0))
        return np.flatnonzero(self.rng.random(len(chance)) < chance), float(chance.mean())

    def move_hyperparameters(self, tuning: _Tuning) -> float:
        here, proposal = self.transport, tuning.proposal
        position = proposal.near(here.position, tuning.reach, self.rng)
        there, point = _evaluate(here.model, tuning.working, position, self.z)
        log_ratio = point.log_density - self.point.log_density
        log_ratio += proposal.log_density(here.position) - proposal.log_density(position)
        chains, chance = self._accepted(log_ratio)
        if len(chains) == len(position):
            self.transport, self.point = there, point
        elif len(chains):
            here.adopt(there, chains)
            self.point.adopt(point, chains)
        return chance

    def move_effects(self, tuning: _Tuning) -> float:
        """Each step turns z and its momentum exactly, and kicks by what is not standard normal."""
        transport, rng = self.transport, self.rng
        steps = int(np.ceil(_QUARTER_TURN / tuning.step))
        angle = _QUARTER_TURN / steps * rng.uniform(0.95, 1.15)
        z, point, momentum = self.z, self.point, rng.standard_normal(self.z.shape)
        log_ratio = (momentum**2).sum(axis=1) / 2 - point.log_density
        kick = angle / 2 * (transport.gradient(point) + z)
        for _ in range(steps):
            momentum += kick
            z, momentum = (
                np.cos(angle) * z + np.sin(angle) * momentum,
                np.cos(angle) * momentum - np.sin(angle) * z,
            )
            point = transport.at(z)
            kick = angle / 2 * (transport.gradient(point) + z)
            momentum += kick
        chains, chance = self._accepted(
            log_ratio + point.log_density - (momentum**2).sum(axis=1) / 2
        )
        self.z[chains] = z[chains]
        self.point.adopt(point, chains)
        return chance

    def redraw_effects(self) -> None:
        """Where z is exactly standard normal."""
        self.z = self.rng.standard_normal(self.z.shape)
        self.point = self.transport.at(self.z)


def _evaluate(
    model: LatentModel, working: Working, position: Floats, z: Floats | None
) -> tuple[Transport, Point]:
    """At `z`, or else at z = 0."""
    transport = Transport(model, working, position)
    return transport, transport.at(np.zeros((len(position), transport.size)) if z is None else z)


@dataclass(frozen=True, eq=False)
class LatentSampler:
    model: LatentModel
    keeps_normal_part: bool

    def __post_init__(self) -> None:
        """Compile or load the kernels now, so that no run is charged for it."""
        with np.errstate(all="ignore"):
            _evaluate(
                self.model, self._first_working, self.model.hyperparameters.is_sd[None] / 2, None
            )

    @cached_property
    def _exact(self) -> bool:
        """Whether z is exactly standard normal."""
        model = self.model
        apart = model.pattern is None or model.shape[1] * model.shape[2] == 1
        return model.hierarchy.gaussian and apart and model.effects.widest is None

    @cached_property
    def _first_working(self) -> Working:
        model, observed = self.model, self.model.observed
        label = np.ones((1, model.shape[0]))
        if model.effects.widest is not None:
            label = label * [[0.9], [0.1]]
        if observed.gaussian:
            values = observed.sampling.values
            return model.working(values, observed.sampling.curvature(values)[1], label)
        rough = Approximation.of(observed, model.priors)
        return model.working(rough.values, rough.information, label)

    @property
    def _cells(self) -> int:
        """About how many numbers one chain's transport holds in its largest array."""
        places, periods, count = self.model.shape
        return places * periods * count * (periods * count + self.model.design.shape[2] + 2)

    def _laplace(self, position: Floats) -> Floats:
        parts = blocks(len(position), self._cells)
        points = (
            _evaluate(self.model, self._first_working, position[part], None)[1] for part in parts
        )
        return np.concatenate([point.log_density for point in points])

    def __call__(self, settings: Settings) -> Chains:
        advice = "Use fewer periods, indicators or groups."
        check_memory(8.0 * 16 * self._cells * settings.chains, "The sampler", advice)
        rng = stream(settings.seed, "latent")
        # A proposal that overflows has no density, and is rejected.
        with np.errstate(all="ignore"):
            proposal = Proposal.at_mode(self._laplace, self.model.hyperparameters)
            independent = self._exact and len(self.model.hyperparameters) <= _MOST_INDEPENDENT
            run = self._independent if independent else self._markov
            draws = _gathered(run(proposal, settings, rng), settings)
        return Chains(draws, np.zeros((settings.chains, settings.kept), int))

    def _record(self, transport: Transport, point: Point, rng: np.random.Generator) -> Draws:
        """The model's variables, with each place's label drawn."""
        model, outlier = self.model, None
        if point.label.shape[1] > 1:
            outlier = (rng.random(point.label[:, 1].shape) < point.label[:, 1])[..., None]

        def chosen(cells: Floats) -> Floats:
            return cells[:, 0] if outlier is None else np.where(outlier, cells[:, 1], cells[:, 0])

        draws = {"zeta": model.latent(chosen(point.cells))} | model.coefficients(point.coefficients)
        if self.keeps_normal_part:
            normal = chosen(transport.normal_part(point))[:, model.place_order]
            draws[NORMAL_PART] = normal.reshape(-1, *model.shape).astype(np.float32)
        return draws | {name: each.copy() for name, each in transport.parameters.items()}

    def _markov(
        self, proposal: Proposal, settings: Settings, rng: np.random.Generator
    ) -> Iterator[Draws]:
        tuning = _Tuning(
            self._first_working, proposal, moves=1 + len(self.model.hyperparameters) // 6
        )
        transport = Transport(
            self.model,
            tuning.working,
            proposal.dispersed(settings.chains, self.model.hyperparameters, rng),
        )
        state = _State(transport, rng.standard_normal((settings.chains, transport.size)), rng)
        for length in windows(settings.burned):
            self._burn(state, tuning, length, settings.progress)
            state = _State(
                Transport(self.model, tuning.working, state.transport.position), state.z, rng
            )
        for _ in tracked(range(settings.kept), settings.kept, "Sampling", settings.progress):
            for _ in range(settings.thin):
                self._iterate(state, tuning, 0.0)
            record = self._record(state.transport, state.point, rng)
            yield {name: values[:, None] for name, values in record.items()}

    def _iterate(self, state: _State, tuning: _Tuning, gain: float) -> None:
        """With a positive `gain`, the moves' lengths adapt."""
        for move in range(tuning.moves, 0, -1):
            change = np.exp(gain * (state.move_hyperparameters(tuning) - _MOVE_ACCEPTANCE))
            tuning.reach = min(tuning.reach * change, 1.0)
            if move == 1 and self._exact:
                state.redraw_effects()
            elif (move - 1) % _MOVES_PER_TURN == 0 and not self._exact:
                change = np.exp(gain * (state.move_effects(tuning) - _TURN_ACCEPTANCE))
                tuning.step = min(
                    max(tuning.step * change, _QUARTER_TURN / _MOST_STEPS), 1.2 * _QUARTER_TURN
                )

    def _burn(self, state: _State, tuning: _Tuning, length: int, progress: bool) -> None:
        """Run a window of the burn-in, and tune from all but its start."""
        model, path, latent, label = self.model, [], [], np.zeros(tuning.working.label.shape)
        for iteration in tracked(range(length), length, "Burn-in", progress):
            self._iterate(state, tuning, 1.5 / np.sqrt(4 + iteration))
            if iteration >= length // 4:
                path.append(state.transport.position.copy())
                label += state.point.label.mean(axis=0)
                if not model.hierarchy.gaussian:
                    latent.append(
                        self._record(state.transport, state.point, state.rng)["zeta"][
                            :, model.sampled
                        ]
                    )
        position, label = np.stack(path, axis=1), label / len(path)
        if len(path) >= 10:
            slowness = repeats(position)
            points = position.reshape(-1, len(model.hyperparameters))
            tuning.proposal = tuning.proposal.learnt(points, len(points) / (3 * slowness))
            if len(path) >= 100:
                tuning.moves = min(tuning.moves * slowness, _MOST_MOVES)
        tuning.working = tuning.working._replace(label=label)
        if len(latent) * len(position) >= 30 * model.shape[2]:
            fitted = working_likelihood(model.observed.score, np.concatenate(latent))
            tuning.working = model.working(*fitted, label)

    def _independent(
        self, proposal: Proposal, settings: Settings, rng: np.random.Generator
    ) -> Iterator[Draws]:
        """Where z is exactly standard normal, proposals need not wait for the chains' answers."""
        chains, rounds = settings.chains, [*windows(settings.burned), settings.kept * settings.thin]
        held = self._weighed(proposal.dispersed(chains, self.model.hyperparameters, rng), rng)
        for count, length in enumerate(rounds, 1):
            sampling, path = count == len(rounds), []
            legs = list(blocks(length, 4 * chains * self._cells))
            for leg in tracked(legs, len(legs), "Sampling", settings.progress and sampling):
                new = self._weighed(proposal.draw((leg.stop - leg.start) * chains, rng), rng)
                pool = {name: np.concatenate([held[name], new[name]]) for name in new}
                log_weight = pool["marginal"] - proposal.log_density(pool["position"])
                visited = _metropolis(log_weight, chains, rng)
                held = {name: values[visited[:, -1]] for name, values in pool.items()}
                path.append(pool.pop("position")[visited])
                del pool["marginal"]
                if sampling:
                    kept = visited[:, np.arange(leg.start, leg.stop) % settings.thin == 0]
                    yield {name: values[kept] for name, values in pool.items()}
            if not sampling and length >= 10:
                points = np.concatenate(path, axis=1).reshape(-1, len(self.model.hyperparameters))
                proposal = proposal.learnt(points, len(points) / 3)

    def _weighed(self, position: Floats, rng: np.random.Generator) -> Draws:
        """Draws of all variables at `position`, with those and their log marginal posterior."""
        transport = Transport(self.model, self._first_working, position)
        z = rng.standard_normal((len(position), transport.size))
        point = transport.at(z)
        marginal = point.log_density + (z**2).sum(axis=1) / 2
        return self._record(transport, point, rng) | {"position": position, "marginal": marginal}


def _metropolis(log_weight: Floats, chains: int, rng: np.random.Generator) -> np.ndarray:
    """(chain, step) positions among independent proposals. The first are where the chains stand."""
    weights, visited = log_weight.tolist(), list(range(chains))
    thresholds = (log_weight + rng.standard_exponential(len(weights))).tolist()
    for proposed in range(chains, len(weights)):
        current = visited[proposed - chains]
        visited.append(proposed if thresholds[proposed] > weights[current] else current)
    return np.array(visited[chains:]).reshape(-1, chains).T


def _gathered(legs: Iterator[Draws], settings: Settings) -> Draws:
    """Join (chain, draw, ...) pieces without ever holding them twice."""
    draws, done = Draws(), 0
    for leg in legs:
        for name, values in leg.items():
            if name not in draws:
                draws[name] = np.empty(
                    (settings.chains, settings.kept, *values.shape[2:]), values.dtype
                )
            draws[name][:, done : done + values.shape[1]] = values
        done += leg["zeta"].shape[1]
    return draws

"""The settings of a run."""

import math
import time
from dataclasses import dataclass
from typing import Any

from hbsae.errors import check_between, check_choice, check_count, check_flag

DEFAULT_DRAWS = 2000
LEAST_DRAWS = 4  # which R-hat needs
DEFAULT_BURN_IN = {"nuts": 1000, "gibbs": 400}
DEFAULT_TARGET_ACCEPT = 0.9


@dataclass(frozen=True)
class Settings:
    """Each chain runs `burn_in` + `draws` × `thin` iterations and keeps `draws` of them.

    `draws`, `burn_in` and `target_accept` are None where the user leaves the choice to hbsae.
    """

    seed: int
    chains: int = 3
    draws: int | None = None
    burn_in: int | None = None
    thin: int = 1
    engine: str = "auto"
    target_accept: float | None = None
    progress: bool = True
    max_seconds: float | None = None

    def __post_init__(self) -> None:
        check_count("chains", self.chains, 1)
        check_count("thin", self.thin, 1)
        check_flag("progress", self.progress)
        if self.burn_in is not None:
            check_count("burn_in", self.burn_in, 1)
        if self.draws is not None:
            check_count("draws", self.draws, LEAST_DRAWS)
        if self.target_accept is not None:
            check_between("target_accept", self.target_accept, 0, 1)
        if self.max_seconds is not None:
            check_between("max_seconds", self.max_seconds, 0)
        check_choice("engine", self.engine, ("auto", "nuts", "gibbs"))

    @property
    def kept(self) -> int:
        return DEFAULT_DRAWS if self.draws is None else int(self.draws)

    @property
    def iterations(self) -> int:
        """The length of a chain after its burn-in."""
        return self.kept * int(self.thin)

    @property
    def burned(self) -> int:
        default = DEFAULT_BURN_IN["gibbs" if self.engine == "gibbs" else "nuts"]
        return default if self.burn_in is None else int(self.burn_in)

    @property
    def acceptance(self) -> float:
        return DEFAULT_TARGET_ACCEPT if self.target_accept is None else float(self.target_accept)

    def deadline(self) -> float:
        """Return the `time.monotonic` at which sampling that starts now must stop."""
        return time.monotonic() + (self.max_seconds or math.inf)

    def record(self) -> dict[str, Any]:
        """Return the settings as a fit records them, with nothing left to choose."""
        limit = {} if self.max_seconds is None else {"max_seconds": float(self.max_seconds)}
        return {
            "seed": self.seed,
            "chains": int(self.chains),
            "draws": self.kept,
            "burn_in": self.burned,
            "thin": int(self.thin),
            "engine": self.engine,
            "target_accept": self.acceptance if self.engine == "nuts" else None,
            **limit,
        }

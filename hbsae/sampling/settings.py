"""The settings of a run."""

from dataclasses import dataclass

from hbsae.errors import check_between, check_choice, check_count, check_flag

DEFAULT_DRAWS = 2000
DEFAULT_TARGET_ACCEPT = 0.9


@dataclass(frozen=True)
class Settings:
    """Each chain runs `burn_in` + `draws` × `thin` iterations and keeps `draws` of them.

    `draws` and `target_accept` are None where the user leaves the choice to hbsae.
    """

    seed: int
    chains: int = 3
    draws: int | None = None
    burn_in: int = 1000
    thin: int = 1
    engine: str = "auto"
    target_accept: float | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        check_count("chains", self.chains, 1)
        check_count("burn_in", self.burn_in, 1)
        check_count("thin", self.thin, 1)
        check_flag("progress", self.progress)
        if self.draws is not None:
            check_count("draws", self.draws, 4)
        if self.target_accept is not None:
            check_between("target_accept", self.target_accept, 0, 1)
        check_choice("engine", self.engine, ("auto", "nuts", "gibbs"))

    @property
    def kept(self) -> int:
        return DEFAULT_DRAWS if self.draws is None else int(self.draws)

    @property
    def acceptance(self) -> float:
        return DEFAULT_TARGET_ACCEPT if self.target_accept is None else float(self.target_accept)

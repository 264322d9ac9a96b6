"""Random streams. Each use of a seed gets its own stream; global random state is never touched."""

import secrets
import zlib

import numpy as np

from hbsae.errors import check_count


def resolve_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one for the result to record so that the run can be repeated."""
    if seed is None:
        return secrets.randbits(31)
    check_count("seed", seed, 0)
    return int(seed)


def stream(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    key = (zlib.crc32(purpose.encode()), index)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))

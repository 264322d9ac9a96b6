"""How much longer a run that fell short should be, and how many of its draws to keep."""

import math
from dataclasses import dataclass, replace

from hbsae.samplers.settings import Settings

_LONGEST = 12  # times the first run's length
_MOST_VALUES = 20_000_000  # in all the draws; beyond that a longer run is thinned
_MOST_DRAWS = 4  # times the first run's, since all later work grows with them
_MARGIN = 1.3  # since the checks' figures are themselves estimates
_MOST_GROWTH = 4  # at once, for the same reason
_LEAST_KEPT = 0.75  # of the first run's draws, after thinning
_ROUND = 40  # draws, which can then be halved three times


@dataclass(frozen=True)
class Lengthening:
    """The rule for a run that began with the `first` settings, and has draws of `size` values."""

    first: Settings
    size: int

    @property
    def room(self) -> int:
        """How many draws of each chain make the most values."""
        return _MOST_VALUES // (int(self.first.chains) * self.size)

    def after(self, now: Settings, shortfall: float, affordable: float = math.inf) -> Settings:
        """Return the settings of a run about `shortfall` times as long, or `now` at the limit.

        It adds no more than about the `affordable` iterations.
        """
        first, done = self.first, now.iterations
        growth = min(_MARGIN * shortfall, _MOST_GROWTH)
        wanted = min(done * growth, _LONGEST * first.iterations, done + affordable)
        most = max(first.kept, min(_MOST_DRAWS * first.kept, self.room // _ROUND * _ROUND))
        thin, least = int(now.thin), math.ceil(_LEAST_KEPT * first.kept)
        # Draws are thinned out only if there is time to make up for most of them.
        while wanted > most * thin and 2 * thin * least <= done + affordable:
            thin *= 2
        draws = min(max(int(wanted / thin) // _ROUND * _ROUND, least), most)
        return replace(now, draws=draws, thin=thin) if draws * thin > done else now

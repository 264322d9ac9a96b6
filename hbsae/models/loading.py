"""Opening saved results."""

import os
from typing import Any

from hbsae.models.area_fit import AreaFit
from hbsae.models.eblup_fit import EblupFit
from hbsae.models.unit.fit import UnitFit
from hbsae.models.unit.prediction import Prediction
from hbsae.results import storage
from hbsae.results.result import Record
from hbsae.survey.direct import DirectEstimates

_CLASSES: tuple[type[Record], ...] = (AreaFit, EblupFit, DirectEstimates, UnitFit, Prediction)


def load(path: str | os.PathLike[str]) -> Any:
    """Restore a result from the file that its `save` wrote. No formula or code is evaluated."""
    stored = storage.read(path)
    try:
        return {cls.kind: cls for cls in _CLASSES}[stored.meta["kind"]].restore(stored)
    except (KeyError, TypeError, ValueError):
        raise storage.damaged(path) from None

"""What is known of a result's indicators. `requests` has their kinds, unless they are a table's."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from hbsae.arrays import Mask
from hbsae.indicators.catalogue import Indicator
from hbsae.tables.direct import DirectTable

Requests = Mapping[str, Mapping[str, Any]]


def additive(direct: DirectTable, requests: Requests) -> Mask:
    """Whether a larger area's value is the mean of its parts'. A table's are taken to be."""
    asked = (requests.get(name, {"kind": "mean"}) for name in direct.indicators)
    return np.array([each["kind"] != "function" and Indicator(**each).additive for each in asked])


def nested(direct: DirectTable, requests: Requests) -> list[int]:
    """The rates that must stay in order, lowest first.

    They are headcounts at lines of one kind, or a table's rates if they are in order everywhere.
    """
    if not requests:
        rates = direct.values / direct.whole
        ordered = not (np.isnan(direct.whole).any() or (np.diff(rates) < 0).any())
        return list(range(len(direct.indicators))) * ordered
    families: dict[object, list[tuple[float, int]]] = defaultdict(list)
    for k, each in enumerate(requests[name] for name in direct.indicators):
        if each["kind"] == "headcount":
            line = each.get("line", each.get("median_share"))
            families["line" in each, each.get("within_area")].append((line, k))
    largest = sorted(families.values(), key=len)[-1:]
    return [k for family in largest for _, k in sorted(family)]

"""A unit-level model with a thousand groups."""

import numpy as np
import pandas as pd
import pytest

import hbsae

GROUPS = 1000


def generated():
    rng, group = np.random.default_rng(1), np.arange(5 * GROUPS) % GROUPS
    area, x = rng.integers(20, size=len(group)), rng.normal(size=len(group))
    y = x + rng.normal(0, 0.3, 20)[area] + rng.normal(0, 0.6, GROUPS)[group]
    table = pd.DataFrame({"area": area, "county": group, "x": x, "y": rng.normal(y, 0.5)})
    return hbsae.Survey(table, area="area", replicates=0)


def test_the_sds_are_recovered():
    model = hbsae.NestedError("y ~ x + (1 | county)", generated(), transform="none")
    found = model.fit(seed=1).parameters().drop_duplicates("quantity").set_index("quantity")
    for name, truth in {"county_sd": 0.6, "unit_sd": 0.5}.items():
        assert abs(found.loc[name, "estimate"] - truth) < 3 * found.loc[name, "sd"] < 0.06


def test_a_walk_with_so_many_levels_is_refused():
    with pytest.raises(hbsae.DataError, match=r"rw\(county\) has 1,000 levels"):
        hbsae.NestedError("y ~ x + rw(county)", generated(), transform="none")

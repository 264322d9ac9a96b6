"""Past a limit, a request is refused before anything large is made."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import hbsae
from tests.support import milk_eblup, nested_error, survey

MANY = 60_000
ROWS = pd.DataFrame({"area": np.arange(MANY) % 50, "home": np.arange(MANY), "w": 1.0}).assign(
    y=lambda t: 1 + t["home"] % 7,
    name=lambda t: "h" + t["home"].astype(str),
    kind=lambda t: t["home"] % 41,
)
NAMES = [f"x{i}" for i in range(900)]


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda: nested_error(ROWS, "y ~ C(home)"), r"60,000 columns.*C\(home\)"),
        (lambda: nested_error(ROWS, "y ~ name"), "60,000 columns"),
        (lambda: nested_error(ROWS, "y ~ C(area) * C(kind)"), "2,050 columns"),
        (lambda: milk_eblup(formula="estimate ~ " + " * ".join(NAMES[:40])), "500 terms"),
        (lambda: milk_eblup(formula=f"estimate ~ ({' + '.join(NAMES[:40])})**9"), "500 terms"),
        (lambda: milk_eblup(formula="estimate ~ " + " + ".join(NAMES)), "500 terms"),
        (lambda: milk_eblup(formula="estimate ~ " + "n + " * 3000 + "n"), "10,000 characters"),
        (lambda: milk_eblup(formula="estimate ~ " + "log(" * 21 + "n" + ")" * 21), "20 deep"),
        (lambda: milk_eblup(formula=" + ".join(NAMES[:21]) + " ~ 1"), "at most 20"),
        (lambda: survey().direct(dict.fromkeys(NAMES, "mean")), "limit of 200"),
        (lambda: survey(replicates=10**12).direct(), "Lower `replicates`"),
        (lambda: nested_error(ROWS.head(500), "y ~ kind").fit(draws=10**10), "Lower `draws`"),
    ],
)
def test_limits(request_, message):
    milk_eblup()  # so that imports are not counted
    tracemalloc.start()
    try:
        with pytest.raises(hbsae.HbsaeError, match=message):
            request_()
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()

"""Census EB in svy-sae. usage: python svy_census.py FOLDER LINE DRAWS REPLICATES INDICATOR..."""

import sys

import polars as pl
from svy_sae.core.enumerations import Indicator
from svy_sae.models import UnitLevel

folder, line, draws, replicates, *kinds = sys.argv[1:]
names = {
    "mean": "MEAN",
    "headcount": "POVERTY_HEADCOUNT",
    "poverty-gap": "POVERTY_GAP",
    "gini": "GINI",
}
indicators = {kind: Indicator[names[kind]] for kind in kinds}
result = UnitLevel(pl.read_parquet(f"{folder}/survey.parquet")).ebp(
    y="y",
    x=["x1", "x2"],
    area="area",
    pop_data=pl.read_parquet(f"{folder}/census.parquet"),
    transformation="log",
    indicators=list(indicators.values()),
    threshold=float(line),
    n_mc=int(draws),
    n_reps=int(replicates),
    rstate=1,
)
kind_of = {str(indicator): kind for kind, indicator in indicators.items()}
rows = [(p.area, kind_of[str(p.indicator)], p.pred, p.mse) for p in result.prediction]
pl.DataFrame(rows, ["area", "indicator", "peer", "mse"], orient="row").write_csv(
    f"{folder}/peer.csv"
)

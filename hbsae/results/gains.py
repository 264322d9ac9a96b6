"""What a model gains over the direct estimates."""

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Mask, ratio
from hbsae.results.layout import Estimates, direct_estimates
from hbsae.tables.estimates.direct_table import DirectTable


def gains(
    direct: DirectTable, model: Estimates, level: float, by: str | None, *, pooled: bool
) -> pd.DataFrame:
    """Return ACVR, ARWCI and the reduction in the mean variance, in percent, by indicator.

    ACVR = 100 (1 − mean model CV ÷ mean direct CV), and the others likewise for interval widths
    and variances. All means run over the same `areas`: those that have a direct CV. Unless
    `pooled`, the variances' ratios are averaged, which is what an older saved fit reported.
    """
    survey = direct_estimates(direct, level)
    comparable = (survey.sd > 0) & ~np.isnan(model.sd) & ((survey.estimate != 0) | direct.signed)

    def table(rows: Mask) -> pd.DataFrame:
        use = comparable & rows[:, None]

        def mean(values: Floats) -> Floats:
            return ratio(np.where(use, values, 0).sum(axis=0), use.sum(axis=0).astype(float))

        acvr = 1 - mean(model.cv_pct) / mean(survey.cv_pct)
        arwci = 1 - ratio(mean(model.upper - model.lower), mean(survey.upper - survey.lower))
        left = ratio(mean(model.sd**2), mean(survey.sd**2))
        if not pooled:
            left = mean(ratio(model.sd, survey.sd) ** 2)
        return pd.DataFrame(
            {
                "indicator": direct.indicators,
                "acvr": np.where(direct.signed, np.nan, 100 * acvr),
                "arwci": 100 * arwci,
                "variance_reduction": 100 * (1 - left),
                "areas": use.sum(axis=0),
            }
        )

    if by is None:
        return table(np.ones(len(direct.areas), bool))
    groups = direct.areas.table("the model's table").column(by)
    codes, names = pd.factorize(groups, sort=True, use_na_sentinel=False)
    tables = {name: table(codes == code) for code, name in enumerate(names)}
    return pd.concat(tables, names=["group"]).reset_index(level="group").reset_index(drop=True)


def gains_summary(table: pd.DataFrame) -> dict[str, dict[str, float]]:
    by_indicator = table.set_index("indicator").rename(columns={"areas": "gain_areas"})
    return {name: column.to_dict() for name, column in by_indicator.items()}


def gains_lines(table: pd.DataFrame) -> list[str]:
    def change(percent: float, gain: str, loss: str) -> str:
        return f"{abs(percent):.1f}% {loss if percent < 0 else gain}"

    return [
        f"{row.indicator} against {row.areas:,} direct estimates: "
        + ("" if np.isnan(row.acvr) else f"CVs {change(row.acvr, 'smaller', 'larger')} (ACVR), ")
        + f"intervals {change(row.arwci, 'narrower', 'wider')} (ARWCI)"
        for row in table.itertuples()
        if row.areas
    ]

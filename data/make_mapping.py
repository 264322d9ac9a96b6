"""Writes the generated survey and census of the poverty mapping examples."""

from pathlib import Path

import numpy as np
import pandas as pd

DISTRICTS, SAMPLED = 60, 45


def census(rng: np.random.Generator) -> pd.DataFrame:
    district = np.repeat(np.arange(DISTRICTS), rng.integers(200, 600, DISTRICTS))
    count, urban = len(district), rng.uniform(0.1, 0.9, DISTRICTS)[district]
    education = rng.binomial(2, 0.15 + 0.5 * urban)
    employed, members = rng.binomial(1, 0.5 + 0.1 * education), 1 + rng.poisson(1.5, count)
    mean = 0.3 * education + 0.25 * employed - 0.05 * members
    correlated = [[1, 0.5], [0.5, 1]]
    effects = rng.multivariate_normal([0, 0], correlated, DISTRICTS)[district]
    noise = 0.15 * effects + 0.5 * rng.multivariate_normal([0, 0], correlated, count)
    return pd.DataFrame(
        {
            "province": np.array(list("ABCDEF"))[district // 10],
            "district": district + 1,
            "education": np.array(["primary", "secondary", "tertiary"])[education],
            "employed": employed,
            "members": members,
            "income": np.exp(9.2 + mean + noise[:, 0]).round().astype(int),
            "score": (1 - np.exp(-np.exp(mean - 0.2 + noise[:, 1]))).round(6),
        }
    )


if __name__ == "__main__":
    here, rng = Path(__file__).parent, np.random.default_rng(1)
    everyone, parts = census(rng), []
    for district in np.sort(rng.choice(DISTRICTS, SAMPLED, replace=False)) + 1:
        rows = everyone[everyone["district"] == district]
        size = rng.integers(10, 60)
        parts.append(rows.sample(size, random_state=rng).assign(weight=round(len(rows) / size, 4)))
    pd.concat(parts).to_csv(here / "mapping_generated_survey.csv", index=False)
    everyone.drop(columns=["income", "score"]).to_csv(
        here / "mapping_generated_census.csv.gz",
        index=False,
        compression={"method": "gzip", "mtime": 0},
    )

"""Writes the generated survey, census and boundaries of the poverty mapping examples."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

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


def boundaries(rng: np.random.Generator) -> dict:
    """An island at sea, cut around random points. Provinces are sectors of it."""
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    coast = 1 + 0.12 * np.sin(3 * angles) + 0.08 * np.cos(5 * angles) + rng.normal(0, 0.02, 48)
    island = shapely.Polygon(
        np.column_stack([1.3 * coast * np.cos(angles), coast * np.sin(angles)])
    )
    turns, radii = (
        np.arange(DISTRICTS) * 2.4,
        0.85 * np.sqrt((np.arange(DISTRICTS) + 0.5) / DISTRICTS),
    )
    points = np.column_stack([1.3 * radii * np.cos(turns), radii * np.sin(turns)])
    points = points[np.argsort(turns % (2 * np.pi))] + rng.normal(0, 0.03, points.shape)
    cells = shapely.voronoi_polygons(shapely.MultiPoint(points), extend_to=island, ordered=True)
    shapes = (shapely.set_precision(cell & island, 0.001) for cell in cells.geoms)
    features = [
        {"type": "Feature", "properties": {"district": i}, "geometry": shape.__geo_interface__}
        for i, shape in enumerate(shapes, 1)
    ]
    return {"type": "FeatureCollection", "name": "generated districts", "features": features}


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
    (here / "mapping_generated_districts.geojson").write_text(json.dumps(boundaries(rng)) + "\n")

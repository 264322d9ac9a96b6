"""Writes the generated EU-SILC-like example files: python data/make_eusilc.py"""

from pathlib import Path

import hbsae

if __name__ == "__main__":
    here, population = Path(__file__).parent, hbsae.generate_eusilc(seed=1)
    reproducible = {"method": "gzip", "mtime": 0}
    sample = population.sample(seed=1)
    sample.to_csv(here / "eusilc_generated.csv.gz", index=False, compression=reproducible)
    population.margins.to_csv(here / "eusilc_generated_margins.csv", index=False)
    population.regions.to_csv(here / "eusilc_generated_regions.csv", index=False)

"""The first run after installing, with nothing compiled. usage: python first_run.py [EXAMPLE...]"""

import sys
import tempfile
from pathlib import Path

from common import ROOT, show, timed

EXAMPLES = ["automatic", "milk", "regions_nn", "thresholds_ln", "crops", "mapping"]


def measure(name: str) -> dict[str, object]:
    """Whole runs with their reports. Matplotlib's list of fonts is made anew too."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {key: str(Path(folder, key)) for key in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR")}
        spec = ROOT / "models" / f"{name}.toml"
        command = sys.executable, "-m", "hbsae", "run", spec, "--out", Path(folder, "out")
        first, second = (timed(*command, environment=caches).seconds for _ in range(2))
    return {"example": name, "first": first, "second": second}


if __name__ == "__main__":
    show("Seconds for the whole process", [measure(name) for name in sys.argv[1:] or EXAMPLES])

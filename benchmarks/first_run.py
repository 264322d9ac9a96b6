"""The first run after installing, with nothing compiled. usage: python first_run.py [EXAMPLE...]"""

import sys
import tempfile
from pathlib import Path

from common import ROOT, show, timed

EXAMPLES = ["automatic", "milk", "regions_nn", "thresholds_ln", "scotland_lip", "crops", "mapping"]
MIXTURE = "mapping+mixture"  # no example has mixture errors, whose kernels compile apart


def measure(name: str) -> dict[str, object]:
    """Whole runs with their reports. Matplotlib's list of fonts is made anew too."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {key: str(Path(folder, key)) for key in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR")}
        spec = ROOT / "models" / f"{name.partition('+')[0]}.toml"
        if name == MIXTURE:
            text = spec.read_text().replace("../", f"{ROOT.as_posix()}/")
            spec = Path(folder, "spec.toml")
            spec.write_text(text.replace("[model]", '[model]\nerrors = "mixture"'))
        command = sys.executable, "-m", "hbsae", "run", spec, "--out", Path(folder, "out")
        first, second = (timed(*command, environment=caches) for _ in range(2))
    extra = first.cpu_seconds - second.cpu_seconds
    return {"example": name, "first": first.seconds, "second": second.seconds, "extra CPU": extra}


if __name__ == "__main__":
    names = sys.argv[1:] or [*EXAMPLES, MIXTURE]
    show("Seconds for the whole process", [measure(name) for name in names])

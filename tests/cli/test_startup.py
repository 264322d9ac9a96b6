"""The command's process defers some imports, which must still work when they are needed."""

import subprocess
import sys

SCRIPT = """
import sys
from hbsae.cli.startup import prepare_process

prepare_process()
import numpy as np
import scipy.optimize

assert not {"numpy.f2py.f2py2e", "numpy.testing._private", "scipy.spatial._qhull"} & {*sys.modules}
# SciPy holds the stand-in for scipy.spatial, and needs it for this method.
found = scipy.optimize.shgo(lambda x: ((x - 0.3) ** 2).sum(), [(0, 1)] * 2, sampling_method="sobol")
np.testing.assert_allclose(found.x, 0.3, atol=1e-5)
from scipy.spatial.distance import pdist

assert pdist([[0, 0], [3, 4]]) == 5
"""


def test_a_deferred_module_loads_only_when_it_is_used():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)

"""After `warm_up`, no request has to wait for the compiler."""

import subprocess
import sys

USES = """
import sys
import numpy as np
from numba.core.dispatcher import Dispatcher
from mdm_core import Estimator, fit, warm_up

def loaded():
    modules = [each for name, each in sys.modules.items() if name.startswith("mdm_core.")]
    found = (each for module in modules for each in vars(module).values())
    return {(k.__name__, s) for k in found if isinstance(k, Dispatcher) for s in k.signatures}

warm_up(1), warm_up(2)
before = loaded()
z, t = np.random.default_rng(0).normal(size=(600, 2)), np.arange(600)
for options in (
    {"terms": "auto"},
    {"half_life": "auto", "lateness": 3},
    {"window": 4, "noise": {"R": "full"}},
    {"coordinates": "geodetic"},
):
    spec = {"model": {"preset": "level", "axes": 2}} | options
    estimator = Estimator(spec)
    estimator.update(z, t=t ^ 1, seq=0)
    Estimator.from_bytes(estimator.to_bytes()).estimate(), fit(spec, z)
print(len(before) > 20, sorted(name for name, _ in loaded() - before))
"""


def test_its_two_halves_load_every_kernel():
    assert subprocess.check_output([sys.executable, "-c", USES], text=True) == "True []\n"

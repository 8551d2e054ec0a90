"""After `warm_up`, no request has to wait for the compiler."""

import subprocess
import sys

USES = """
import gc
import numpy as np
from mdm_core import Estimator, fit, run_filter, warm_up
from mdm_core._jit import _Kernel

def loaded():
    found = (each for each in gc.get_objects() if type(each) is _Kernel)
    return {(k.py_func.__qualname__, s) for k in found for s in k.signatures}

warm_up(1), warm_up(2)
before = loaded()
z, t = np.random.default_rng(0).normal(size=(600, 2)), np.arange(600)
for options in (
    {"terms": "auto"},
    {"half_life": "auto", "lateness": 3},
    {"window": 4, "noise": {"R": "full"}},
    {"coordinates": "geodetic"},
    {"model": {"preset": "constant_velocity", "axes": 2}},
):
    spec = {"model": {"preset": "level", "axes": 2}} | options
    estimator = Estimator(spec)
    estimator.update(z, t=t ^ 1, seq=0)
    Estimator.from_bytes(estimator.to_bytes()).estimate(), fit(spec, z)
level = {"model": {"preset": "level"}, "moments": True}
run_filter(level, z[:, 0], t=t), fit(level, z[:, 0], t=t // 9, track=t % 9, scale=1 + t)
print(len(before) > 20, sorted(name for name, _ in loaded() - before))
"""


def test_its_two_halves_load_every_kernel():
    assert subprocess.check_output([sys.executable, "-c", USES], text=True) == "True []\n"

"""Benchmarks. Run each from the repository's root, as `python -m benchmarks.NAME`."""

import os

# Set before NumPy loads: threads only slow matrices this small, and blur CPU time.
for _library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{_library}_NUM_THREADS", "1")

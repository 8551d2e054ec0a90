"""The benchmarks are too slow for the tests, but must not fall behind the code unnoticed."""

import importlib
import pkgutil

import benchmarks


def test_every_module_can_be_imported():
    names = [each.name for each in pkgutil.walk_packages(benchmarks.__path__, "benchmarks.")]

    assert {"benchmarks.speed.__main__", "benchmarks.service.__main__"} <= set(names)
    assert all(map(importlib.import_module, names))

import re
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

from tests.support.command import mdm

PAGE = Path(__file__).parents[2] / "docs" / "client.md"
GUIDE = PAGE.parent / "guides" / "filter.md"


def test_the_pages_examples_run_in_order(service_url, stream):
    blocks = re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)
    source = "".join(blocks).replace("http://127.0.0.1:8000", service_url)
    names = {}

    exec(source.replace('"tank"', repr(stream)), names)

    assert names["estimate"].status == "ready"
    assert names["adapter"].estimate.samples == 5000


def test_the_guides_commands_find_the_noise_of_the_fixes():
    (block,) = re.findall(r"```sh\n(.*?)```", GUIDE.read_text(encoding="utf-8"), re.DOTALL)
    fixes = Path(__file__).parents[1] / "cli" / "inputs" / "fixes_with_hdop.csv"
    commands = [[fixes if w == "fixes.csv" else w for w in c.split()] for c in block.splitlines()]

    table, export = (mdm(*command[1:]) for command in commands)

    assert "m²/s³" in table.out
    assert_allclose(np.diag(export.estimate["R"]), 2.25, rtol=0.15)


def test_the_guides_robot_is_tuned_from_its_log_and_as_it_runs(service_url, stream):
    blocks = re.findall(r"```python\n(.*?)```", GUIDE.read_text(encoding="utf-8"), re.DOTALL)
    source = "".join(blocks).replace('"http://127.0.0.1:8000"', f"{service_url!r}, timeout=120")
    names = {}

    exec(source.replace('"robot"', repr(stream)), names)

    for estimate in names["estimate"], names["adapter"].estimate:
        low, high = np.array([parameter.interval for parameter in estimate.parameters]).T
        assert np.all((low < [0.09, 0.04, 0.01, 0.01]) & (high > [0.09, 0.04, 0.01, 0.01]))
        assert not estimate.warnings

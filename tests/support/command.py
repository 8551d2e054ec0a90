"""The `mdm` command run inside the test's process, which spares it the start-up."""

import io
import json
import os
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple
from unittest import mock

from mdm_core._kernel_cache import COMPILING
from service.cli import main
from tests.support.servers import clean_environment


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def estimate(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def values(self):
        return [parameter["value"] for parameter in self.estimate["parameters"]]


def mdm(*arguments, env=None):
    out, err = io.StringIO(), io.StringIO()
    environment = mock.patch.dict(os.environ, clean_environment(**env or {}), clear=True)
    with environment, redirect_stdout(out), redirect_stderr(err):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    return Outcome(status, out.getvalue(), err.getvalue().replace(f"note: {COMPILING}\n", ""))


def save(path, header, *columns):
    """Write a CSV file in which every float keeps all its digits."""
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    path.write_text("\n".join([header, *rows, ""]), encoding="utf-8")
    return path

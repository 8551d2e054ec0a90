"""Reading a file's bytes as the command does."""

import io
from typing import NamedTuple

from mdm_core import Batch, Spec
from service.readers.table import Table, TableOptions, spec_for


class Opened(NamedTuple):
    batch: Batch
    spec: Spec
    notes: str


def opened(content, preset="level", spec=None, **options):
    """`spec` holds further fields, and may replace the model."""
    data = content.encode() if isinstance(content, str) else content
    spec = Spec.parse({"model": {"preset": preset}} | (spec or {}))
    with Table(io.BytesIO(data), TableOptions(flags=True, **options), spec) as table:
        return Opened(table.read(), spec_for(spec, table), " ".join(table.notes))

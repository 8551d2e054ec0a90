"""A whole file at once, and the spec that its columns complete."""

import io
from collections import defaultdict
from typing import NamedTuple

from mdm_core import Batch, Spec
from service.readers.options import TableOptions
from service.readers.source import Limits
from service.readers.specs import preset_fact
from service.readers.table.batches import joined
from service.readers.table.table import Table


class Contents(NamedTuple):
    spec: Spec  # with what the columns add to it
    groups: dict[str, Batch]  # by the value of the `group_by` column; without one, under ""
    notes: list[str]  # what had to be assumed
    choices: dict[str, list[str]]  # options that the notes advise, for a page to offer


def read_file(body: bytes, options: TableOptions, spec: Spec, limits: Limits) -> Contents:
    """Read an uploaded file of any format. The service has already taken off any gzip."""
    groups = defaultdict(list)
    with Table(io.BytesIO(body), options, spec, limits=limits, gunzip=False) as table:
        for key, batch in table.grouped_batches():
            groups[key].append(batch)
    batches = {key: joined(own) for key, own in groups.items()}
    return Contents(spec_for(spec, table), batches, table.notes, table.devices.choices)


def spec_for(spec: Spec, table: Table) -> Spec:
    """Fill in what the spec leaves to the table: the axes, their names and their coordinates."""
    document = spec.model_dump(exclude_none=True)
    count = len(table.channels)
    if preset_fact(spec, "differences"):
        document["model"]["clocks"] = count + 1
    elif spec.model.preset and not preset_fact(spec, "channels"):
        document["model"]["axes"] = count
    if table.named:
        document.setdefault("channels", list(table.channels))
    if table.geodetic:
        document.setdefault("coordinates", "geodetic")
    return Spec.parse(document)

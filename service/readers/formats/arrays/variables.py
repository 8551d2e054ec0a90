"""Named arrays, as NumPy and MATLAB save them. Those of one length make one table."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.readers.cells.names import names_a_time, printable
from service.readers.source import Cells, Request, Topic, array_source

_MOST_COLUMNS = 4096


def variable_topics(variables: dict[str, NDArray[Any]], request: Request) -> list[Topic]:
    """A topic is named after its first variable. Naming any variable reads it and its times."""
    by_length: dict[int, dict[str, list[tuple[str, Cells]]]] = defaultdict(dict)
    for name, array in variables.items():
        columns = list(_columns(name, _upright(name, np.squeeze(array), request)))
        if columns and len(columns[0][1]) > 1:
            by_length[len(columns[0][1])][name] = columns
    topics, asked = [], request.options.topic
    for length, group in by_length.items():
        chosen = [name for name in group if asked in (name, name.partition(".")[0])]
        kept = [n for n in group if not chosen or n in chosen or names_a_time(n.rpartition(".")[2])]
        names, arrays = zip(*(column for name in kept for column in group[name]), strict=True)
        title = asked if asked and chosen else kept[0]
        description = f"{length:,} rows of {', '.join(kept)}"
        topics.append(Topic(title, description, partial(array_source, list(names), arrays)))
    return topics


def _upright(name: str, array: NDArray[Any], request: Request) -> NDArray[Any]:
    """A record is longer than it is wide."""
    if array.ndim != 2 or array.shape[1] <= max(array.shape[0], 16):
        return array
    request.notes.append(f"Each row of {printable(name) or 'the array'} is taken as a column.")
    return array.T


def _columns(name: str, array: NDArray[Any]) -> Iterator[tuple[str, Cells]]:
    if array.ndim == 2 and array.shape[1] <= _MOST_COLUMNS:
        for k in range(array.shape[1]):
            yield from _columns(name and f"{name}[{k}]", array[:, k])
    elif array.ndim != 1:
        return
    elif array.dtype.names:
        for field in array.dtype.names:
            yield from _columns(f"{name}.{field}" if name else field, array[field])
    elif array.dtype.kind in "fiuMm":
        yield name, array
    elif array.dtype.kind in "SU":
        yield name, array.astype(str).tolist()

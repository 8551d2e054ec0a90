"""PX4's ULog files, through pyulog, which holds the log in memory."""

import io
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pyulog import ULog

from service.readers.source import Request, Source, Topic, array_source

_HEADER_BYTES = 3  # of each message
_STAMPS = ("timestamp", "timestamp_sample")  # microseconds since boot


class _Watched(io.BufferedReader):
    """Notices a file that ends within a message, which the library passes over in silence."""

    is_cut = False

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        self.is_cut = len(data) < (size or 0) and (bool(data) or size != _HEADER_BYTES)
        return data


def topics(path: Path, request: Request) -> list[Topic]:
    # The library prints its complaints, and stdout is for the result.
    with _Watched(io.FileIO(path)) as file, redirect_stdout(io.StringIO()):
        log = ULog(file)
    if file.is_cut or log.file_corruption:
        request.accept_damage("The ULog file is cut short or damaged")
    return [
        Topic(
            f"{data.name}_{data.multi_id}" if data.multi_id else data.name,
            f"{len(data.data['timestamp']):,} messages",
            partial(_source, data.data),
        )
        for data in log.data_list
    ]


def _source(fields: dict[str, Any]) -> Source:
    names = [name for name in fields if "_padding" not in name]
    arrays = [
        fields[n].astype(np.int64).view("m8[us]") if n in _STAMPS else fields[n] for n in names
    ]
    return array_source(names, arrays, is_log=True)

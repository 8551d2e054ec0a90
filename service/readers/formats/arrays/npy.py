"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import zipfile
from pathlib import Path

import numpy as np

from service.readers.formats.arrays.variables import variable_topics
from service.readers.options import TableError
from service.readers.source import Request, Topic


def topics(path: Path, request: Request) -> list[Topic]:
    with path.open("rb") as file:
        if b"'|O'" in file.read(1024).partition(b"\n")[0]:
            raise TableError(
                "The array holds Python objects, which are not safe to load. "
                "Save it with a numeric dtype."
            )
    if zipfile.is_zipfile(path):
        with np.load(path, allow_pickle=False) as archive:
            return variable_topics(dict(archive), request)
    return variable_topics({"": np.load(path, mmap_mode="r", allow_pickle=False)}, request)

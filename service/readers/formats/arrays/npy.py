"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import Literal

import numpy as np

from service.readers.formats.arrays.variables import variable_topics
from service.readers.options import TableError
from service.readers.source import COPY_NAME, Request, Topic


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
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if path.name == COPY_NAME:
        # Windows cannot delete a mapped file, unless it was opened to vanish with its last use.
        with path.open("rb") as file, tempfile.TemporaryFile(prefix="mdm-") as nameless:
            shutil.copyfileobj(file, nameless)
            order: Literal["F", "C"] = "F" if np.isfortran(array) else "C"
            array = np.memmap(nameless, array.dtype, "r", array.offset, array.shape, order)
    return variable_topics({"": array}, request)

"""The embedded server's append-only files: syncing them, and noticing what they have lost.

Valkey loads a file that was cut short and tells only its own log, and it cannot notice a cut
that falls between two commands. So `synced.json` keeps the length that is known to be on disk.
"""

import logging
import os
import shlex
from contextlib import suppress
from pathlib import Path

import orjson

logger = logging.getLogger(__name__)


class AppendOnlyFiles:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._note = folder / "synced.json"
        self._noted: dict[str, int] = {}

    def lengths(self) -> dict[str, int]:
        lengths = {}
        for path in self._folder.glob("appendonlydir/*.incr.aof"):
            with suppress(FileNotFoundError):  # rewritten meanwhile
                lengths[path.name] = path.stat().st_size
        return lengths

    def sync(self) -> None:
        lengths = self.lengths()
        for name in lengths:
            with suppress(FileNotFoundError), self._path(name).open("rb") as file:
                os.fsync(file)
        if lengths != self._noted:
            # The note only ever lags, so losing it to a full disk or a power cut does no harm.
            with suppress(OSError):
                self._note.write_bytes(orjson.dumps(lengths))
                self._noted = lengths

    def report_losses(self, before_loading: dict[str, int]) -> None:
        """Call it once the server has loaded, which cuts an incomplete last command off."""
        synced, loaded = self._synced(), self.lengths()
        for name, length in before_loading.items():
            if length < synced.get(name, 0):
                loss = f"it has {length:,} of the {synced[name]:,} bytes that were written"
            elif loaded.get(name, length) < length:
                loss = "it ends in the middle of a write, as it may after a power cut"
            else:
                continue
            logger.error(
                "The data file %s was cut short: %s. Streams go on from an earlier state, and "
                "samples that were acknowledged since then are lost. Send them again, or if you "
                "have a newer backup, run `mdm restore FILE --replace --data-dir %s`.",
                self._path(name),
                loss,
                shlex.quote(str(self._folder)),
            )

    def repair_advice(self, binary: Path, cause: str) -> str:
        """Valkey's repair tool is its server, called by another name.

        It gets the damaged file itself. Given the manifest, it takes the base file for damaged.
        """
        advice = "Restore a backup into a new folder, with `mdm restore FILE --data-dir NEW`."
        tool, damaged = self._folder / "valkey-check-aof", [*self.lengths()]
        if len(damaged) != 1 or damaged[0] not in cause:  # Only the end of the data can be cut off.
            return advice
        try:
            tool.unlink(missing_ok=True)
            tool.symlink_to(binary)
        except OSError:
            return advice
        command = shlex.join([str(tool), "--fix", str(self._path(damaged[0]))])
        return f"{advice} Or keep what precedes the damage: copy the folder, then run `{command}`."

    def _synced(self) -> dict[str, int]:
        try:
            return {name: int(n) for name, n in orjson.loads(self._note.read_bytes()).items()}
        except (OSError, AttributeError, TypeError, ValueError):
            return {}

    def _path(self, name: str) -> Path:
        return self._folder / "appendonlydir" / name

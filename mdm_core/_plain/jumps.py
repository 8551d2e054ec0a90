"""The jumps that the recursion has recorded: as process noise, and as a warning."""

from typing import Any

import numpy as np

from mdm_core._arrays import Floats
from mdm_core._gathered import Gathered
from mdm_core._inputs.model import Model
from mdm_core._results import Notice
from mdm_core._sums.unbounded.jumps import JUMPS

_MOST_CHANNELS = 4  # that a warning names


class Jumps:
    def __init__(self, gathered: Gathered) -> None:
        self._gathered = gathered
        self._records = np.zeros(len(gathered.readings), JUMPS)
        self.squares = np.zeros((2, len(self._records)))  # the mean step² and kick² per sample
        self.rate = np.zeros(len(self._records))  # jumps per sample
        for task, run, _ in gathered.outcomes:
            if run.jumps["count"].any():
                channels = task.part.channels
                self._records[channels], self.rate[channels] = run.jumps, run.jumps["count"]
                self.squares[:, channels] = _mean_squares(run.jumps, run.count, task.decay)
                self.rate[channels] /= run.count

    def covariance(self, model: Model, step: float) -> Floats:
        """What the jumps that the parameters lack add to the states in a sample of `step` seconds.

        To a linear filter, rare jumps are the same as white noise of equal mean square.
        """
        n = len(model.states)
        F, H = model.F[:n, :n], model.H[:, :n]
        change = F * step if model.continuous else F - np.eye(n)  # in one sample, per state
        stepped = np.linalg.pinv(H)
        rates, unread = H @ change, np.eye(n) - stepped @ H
        own = rates @ unread  # the rates that a state can change without moving a reading
        own[np.abs(own) < 1e-9 * np.abs(rates).max(axis=1, keepdims=True)] = 0.0
        directions = np.hstack([stepped, np.linalg.pinv(own)])
        return np.asarray(directions * self.squares.ravel() @ directions.T)

    def notices(self, *, followed: bool) -> tuple[Notice, ...]:
        """`followed` says whether the filter allows for them."""
        gathered, records = self._gathered, self._records
        recent = np.flatnonzero((records["at"] > gathered.oldest).any(axis=1)).tolist()
        if not recent:
            return ()
        names = gathered.plan.model.channels
        causes = [self._describe(names[c], records[c]) for c in recent[:_MOST_CHANNELS]]
        if more := len(recent[_MOST_CHANNELS:]):
            causes.append(f"{more} more channel(s) jumped too.")
        remedy = (
            "A shift that lasts is not a bad reading, so `filter` has a Q that follows these. "
            "`mdm filter` and run_filter follow each at once, and smooth more in between."
            if followed
            else "`filter` does not allow for them: let your filter open its covariance at a jump."
        )
        return (Notice("jumps", " ".join([*causes, remedy]), "note" if followed else "serious"),)

    def _describe(self, name: str, record: Any) -> str:
        gathered = self._gathered
        period = gathered.timeline.mean_interval() if gathered.time_unit == "s" else None
        told = []
        for at, step, kick in sorted(
            zip(record["at"], record["step"], record["kick"], strict=True)
        ):
            if at > gathered.oldest:
                rate = f"{kick / (period or 1):+.3g} per {'s' if period else 'sample'} in its rate"
                sizes = [f"{step:+.3g}"] * bool(step) + [rate] * bool(kick)
                told.append(f"{' and '.join(sizes)} at sample {at}")
        count = int(record["count"])
        if gathered.timeline.tracks is not None:
            told[-1] += " (counting track by track)"
        some = ", among them" if count > len(told) else ":"
        return (
            f"{name} jumped {'once' if count == 1 else f'{count} times'}{some} {', '.join(told)}."
        )


def _mean_squares(records: Any, count: int, decay: float) -> Floats:
    at, latest = records["at"][:, 0], np.array([records["step"][:, 0], records["kick"][:, 0]])
    total = records["squares"].T * decay ** (count - records["squares_at"])
    total += np.where(records["unused"] & (at > 0), latest**2 * decay ** (count - at), 0.0)
    return np.asarray(total / (count if decay == 1 else (1 - decay**count) / (1 - decay)))

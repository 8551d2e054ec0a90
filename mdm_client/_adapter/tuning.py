"""Tunes a nonlinear filter, and keeps from the stream what it linearised while badly tuned.

A linearisation is only as good as the filter's state, and so as its Q and R. Only an admin can
reset a stream, so the first samples wait here. They go to /v1/fit, which stores nothing, and the
filter gets the result. Samples made with variances that a fit refutes are forgotten. Once enough
have agreed with their own fit, the tuning has settled and the stream takes over.

A stream cannot choose its thinning. So the latest samples are fitted now and then as well, and
once such a fit finds errors that last, these fits tune the filter in the stream's place.
"""

import logging
import threading
from collections import deque
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from mdm_client._adapter.linearised import LinearisedFilter, Sample
from mdm_client._adapter.matrices import Floats
from mdm_client._client import Client
from mdm_client._errors import ConflictError, InvalidError, LimitError, NotFoundError
from mdm_client._outbox import Outbox, many_samples
from mdm_client._wire import spec_document
from mdm_core import MAX_MAGNITUDE, Estimate, Lineariser, Notice

_log = logging.getLogger("mdm_client")

# In updates: the first fit, which is also what a filter gets to recover, and the one that settles.
_FIRST, _ENOUGH = 50, 300
_GROWTH = 1.5  # of the samples, from one fit to the next
_MOST_SAMPLES = 5000  # in one fit
_THINNED = 16  # readings that a pinned thinning must have left, before its values are used
_MANY_ROUNDS = 10  # of forgetting, after which it is logged
_STREAM_ONLY = ("half_life", "expire_after")
_NOT_SETTLED = Notice(
    "not_settled",
    "These values come from a filter that was badly tuned, so do not trust them yet. That is "
    "usual at the start. If it lasts, the filter loses track or the noise keeps changing: check "
    "f, h and their Jacobians, and that residuals of angles are wrapped.",
)


class _Held(NamedTuple):
    number: int
    sample: Sample
    variances: Floats  # the filter's, when it made the sample


class Tuning:
    """`hold` belongs to the filter's thread, and the rest to whichever is exchanging.

    Attributes:
        variances: the diagonals of Q and R that the filter should have.
        thinning: the factor on the estimate's R that they hold.
    """

    def __init__(
        self,
        kf: LinearisedFilter,
        client: Client,
        stream: str,
        fields: dict[str, Any],
        outbox: Outbox,
    ) -> None:
        if stray := fields.keys() - {*_STREAM_ONLY, "channels", "states", "outliers", "thinning"}:
            raise InvalidError(
                f"spec: {min(stray)} does not go with a nonlinear filter, whose model the adapter "
                "writes. Use half_life, expire_after, channels, states, outliers or thinning."
            )
        self._client, self._stream, self._outbox = client, stream, outbox
        self._kf, self._spec = kf, spec_document(kf.spec() | fields)
        self.variances = self._guess = kf.variances
        self.thinning: int = self._spec.get("thinning", 1)
        self._first = max(_FIRST, _THINNED * self.thinning)
        self._enough = max(_ENOUGH, 2 * self._first)
        self._estimate: Estimate | None = None
        self._bounds = self.variances, self.variances  # of the variances that it does not refute
        self.settled, self.forgotten = False, 0
        self._held: deque[_Held] = deque()
        self._lock = threading.Lock()
        # Numbering from 1 leaves a gap, so that no state is carried over from an earlier run.
        self._made, self._sent = 1, 0
        self._due, self._most, self._rounds, self._opened = self._first, _MOST_SAMPLES, 0, False
        # The latest samples, the number at which to fit them, and whether errors were seen to last.
        self._latest: deque[_Held] = deque(maxlen=_MOST_SAMPLES)
        self._review_at, self._lasting = 2 * _ENOUGH, False
        self._tuned_from = 0  # the number of the first sample that a settled filter made

    def hold(self, samples: list[Sample], variances: Floats) -> int:
        """Return how many of the oldest had to make room."""
        with self._lock:
            for sample in samples:
                self._held.append(_Held(self._made, sample, variances))
                self._latest.append(self._held[-1])
                self._made += 1
            excess = max(len(self._held) - self._outbox.capacity, 0)
            for _ in range(excess):
                self._held.popleft()
        return excess

    def prepare(self, *, closing: bool = False) -> int:
        """Move to the outbox what the stream should have. Return how many found no room."""
        self._open()
        if not self.settled:
            self._try_fit(closing)
        if closing and not self.settled:
            self._forget(self._made)
        return self._release() if self.settled else 0

    def _review(self) -> None:
        """Look for errors that last, whenever the latest samples have doubled or turned over.

        Such errors can keep short fits from ever agreeing, so finding them settles the tuning.
        """
        if not self._may_thin or (made := self._made) < self._review_at:
            return
        self._review_at = made + min(made, _MOST_SAMPLES)
        # After its first samples, a stream that fits has shown that there is nothing to find.
        if (
            self.settled
            and made > 2 * _MOST_SAMPLES
            and not (self._lasting or _fails(self._estimate))
        ):
            return
        with self._lock:
            latest = [one for one in self._latest if one.number >= self._tuned_from]
        if len(latest := _unbroken(latest[-self._most :])) >= _FIRST:
            estimate = self._fit(latest)
            if self._lasting or estimate.pinned:
                self.settled = self._lasting = True
                self._adopt(estimate, None)

    def fetch(self) -> Estimate | None:
        if self._opened:
            self._review()
        if not self.settled:
            return self._estimate
        try:
            estimate = self._client.estimate(self._stream)
        except NotFoundError:  # deleted or expired: the next exchange creates it again
            self._opened = False
            raise
        if not self._lasting and estimate is not self._estimate and estimate.samples >= self._first:
            self._adopt(estimate, None)
        return self._estimate

    def _open(self) -> None:
        """Create the stream, or go on from what it has learned in an earlier run."""
        if self._opened:
            return
        with suppress(ConflictError):  # its half-life, say, may have been changed since
            self._client.create(self._stream, self._spec)
        spec = self._client.describe(self._stream)["spec"]
        same = all(spec["model"].get(name) == own for name, own in self._spec["model"].items())
        estimate = self._client.estimate(self._stream)
        if not same or len(estimate.parameters) != len(self.variances):
            raise ConflictError(
                f"Stream {self._stream!r} has another model than this filter's. Name a stream "
                "that does not exist yet: the adapter creates it."
            )
        if spec.get("thinning", 1) != self._spec.get("thinning", 1):
            raise ConflictError(
                f"Stream {self._stream!r} has a thinning of {spec.get('thinning', 1)}. Give the "
                "adapter the same in `spec`, or name a stream that does not exist yet."
            )
        learned = estimate.status != "warming_up" and estimate.samples >= _ENOUGH - _FIRST
        if learned and not self._lasting and not (self._may_thin and _fails(estimate)):
            self._adopt(estimate, None)
            self.settled, self._tuned_from = True, self._made
        self._opened = True

    def _try_fit(self, closing: bool) -> None:
        held = self._snapshot()
        full = len(held) >= min(self._most, self._outbox.capacity)
        held = _unbroken(held[-self._most :])
        updates = [one.number for one in held if not np.isnan(one.sample["z"]).all()]
        if len(updates) < (2 * _FIRST if closing else 1 if full else self._due):
            return
        self._adopt(estimate := self._fit(held), self._estimate)
        if refuted := [one.number for one in held if not self._suits(one.variances)]:
            # Those that came during the fit have the same variances as the last in it.
            self._forget(self._made if refuted[-1] == held[-1].number else refuted[-1] + 1)
            self._due, self._rounds = self._first, self._rounds + 1
            warnings = (_NOT_SETTLED, *estimate.warnings)
            self._estimate = replace(estimate, status="warming_up", warnings=warnings)
            if self._rounds == _MANY_ROUNDS:
                _log.warning("%r, round %d: %s", self._stream, self._rounds, _NOT_SETTLED.message)
        elif closing or full or len(updates) >= self._enough:
            self._tuned_from = updates[min(_FIRST, len(updates) // 2)]
            self._forget(self._tuned_from)
            self.settled, self._lasting = True, bool(self._may_thin and estimate.pinned)
        else:
            self._due = min(int(_GROWTH * len(updates)), self._enough)

    @property
    def _may_thin(self) -> bool:
        return self._kf.driven and "thinning" not in self._spec

    def _fit(self, held: list[_Held]) -> Estimate:
        spec = {name: own for name, own in self._spec.items() if name not in _STREAM_ONLY}
        if self._may_thin:
            spec["wander"] = "sensor"  # the service cannot see that the filter has a measured input
            q, r = np.split(self._guess, [len(self._kf.Q)])
            if len(q) <= (n := len(spec["model"]["F"])):  # so that the spec's E can hold the guess
                spec["current"] = {"Q": np.diag(np.pad(q, (0, n - len(q)))), "R": np.diag(r)}
        try:
            return self._client.fit(spec, **_stacked(held))
        except LimitError:
            self._most = max(len(held) // 2, 1)
            raise

    def _adopt(self, estimate: Estimate, last: Estimate | None) -> None:
        noises, chosen = len(self._kf.Q), self._may_thin and estimate.pinned
        thinning = (chosen or self._spec).get("thinning", 1)
        factors = np.where(np.arange(len(self.variances)) < noises, 1, thinning)
        variances = factors * self._kf.lineariser.variances(
            estimate, self.variances / factors, last
        )
        if chosen and estimate.filter and noises <= len(Q := estimate.filter["Q"]):
            # It may be the guess, where that did better than any fit.
            variances = np.append(Q.diagonal()[:noises], estimate.filter["R"].diagonal())
        self._bounds = Lineariser.tolerated(estimate, variances, factors)
        self.variances, self.thinning, self._estimate = variances, thinning, estimate

    def _suits(self, variances: Floats) -> bool:
        low, high = self._bounds
        return bool(((low <= variances) & (variances <= high)).all())

    def _release(self) -> int:
        """Queue each stretch of good samples, with a gap for those left out."""
        with self._lock:
            held, self._held = self._held, deque()
        good = [one for one in held if self._suits(one.variances) and _is_finite(one.sample)]
        room = self._outbox.capacity - self._outbox.pending
        self.forgotten += len(held) - len(good)
        for _, group in groupby(enumerate(good[:room]), lambda pair: pair[1].number - pair[0]):
            stretch = [one for _, one in group]
            fields = _stacked(stretch)
            self._outbox.skip(stretch[0].number - self._sent)
            self._outbox.add(many_samples(fields.pop("z"), fields))  # type: ignore[arg-type]
            self._sent = stretch[-1].number + 1
        return len(good[room:])

    def _snapshot(self) -> list[_Held]:
        with self._lock:
            return list(self._held)

    def _forget(self, before: int) -> None:
        with self._lock:
            while self._held and self._held[0].number < before:
                self._held.popleft()
                self.forgotten += 1


def _unbroken(held: list[_Held]) -> list[_Held]:
    """Samples that are not finite cannot be sent, nor the state be carried across them."""
    broken = [i for i, one in enumerate(held) if not _is_finite(one.sample)]
    return held[broken[-1] + 1 :] if broken else held


def _stacked(held: list[_Held]) -> dict[str, Any]:
    fields: dict[str, Any] = {
        name: np.array([one.sample[name] for one in held]) for name in "zuFEH"
    }
    if any("source" in one.sample for one in held):
        fields["source"] = [one.sample.get("source", -1) for one in held]
    return fields


def _fails(estimate: Estimate | None) -> bool:
    return any(one.code == "model_mismatch" for one in (estimate.warnings if estimate else ()))


def _is_finite(sample: Sample) -> bool:
    numbers = np.concatenate([sample[name] for name in "uFEH"], axis=None)
    return (
        bool(np.abs(numbers).max() <= MAX_MAGNITUDE)
        and not (np.abs(sample["z"]) > MAX_MAGNITUDE).any()
    )

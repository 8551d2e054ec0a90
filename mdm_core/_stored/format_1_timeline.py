"""Turns the timeline of format 1 into today's, so that resends of its batches are still known."""

from typing import Any

import numpy as np

from mdm_core._arrays import Fields
from mdm_core._delivery.arrivals import CLOCK, UNNAMED, fingerprint
from mdm_core._delivery.ledger import AFTER_GAP, ALL_CHANNELS, SPANS
from mdm_core._delivery.sift import STATE

_Span = tuple[int, int, int, int]  # first, last, fingerprint, flags


def migrate(old: Fields, channels: int) -> Fields:
    """`old` holds the counts and, for a stream with stamps, its stamps, spans and landmarks."""
    states, counts = np.zeros(1, STATE), old["counts"][0]
    state, position = states[0], states[0]["position"]
    for name in ("samples", "duplicates", "late", "next_seq"):
        state[name] = counts[name]
    for name in ("missed", "jumps", "jumped_at", "stamped"):
        position[name] = counts[name]
    position["steps"], position["number"] = counts["samples"], counts["next_seq"] - 1
    position["sender"] = UNNAMED
    _add_run(state["ledger"], UNNAMED, _numbers(counts))
    if "stamps" in old and old["stamps"]["count"][0]:
        # Format 1 did not note a fingerprint's channels. Most samples have them all.
        every = -1 if channels == 64 else 2**channels - 1
        _restore_clock(position, old, every)
        room = SPANS - state["ledger"]["count"] - len(old["spans"])
        landmarks = np.sort(old["landmarks"][old["landmarks"]["epoch"] > 0], order=["epoch", "t"])
        landmarks = landmarks[:: len(landmarks) // room + 1]
        spans = old["spans"][: old["stamps"]["spans"][0]]
        for epoch in np.unique(spans["epoch"]):
            own, marked = spans[spans["epoch"] == epoch], landmarks[landmarks["epoch"] == epoch]
            _add_run(state["ledger"], CLOCK, _stamps(own, marked, every))
    return {"state": states}


def _restore_clock(position: Any, old: Fields, every: int) -> None:
    stamps = old["stamps"][0]
    position["stamps"], position["channels"] = stamps["count"], stamps["last_channels"]
    for name in ("last", "recent", "longest"):
        position[name] = stamps[name]
    position["began_at"] = stamps["epoch_start"]
    position["highest"] = old["spans"]["last"][: stamps["spans"]].max()
    position["parts"][0] = fingerprint(every, int(stamps["last_mark"]))
    if len(intervals := np.sort(stamps["interval"][: stamps["intervals"]])):
        position["typical"] = intervals[(len(intervals) - 1) // 2]


def _numbers(counts: Any) -> list[_Span]:
    """Every number below the next, but for the holes. No readings were kept with them."""
    holes = sorted(hole for hole in counts["hole"].tolist() if hole[1])
    firsts = [0, *(stop for _, stop in holes)]
    stops = [*(start for start, _ in holes), int(counts["next_seq"])]
    return [(a, b - 1, 0, AFTER_GAP) for a, b in zip(firsts, stops, strict=True) if a < b]


def _stamps(spans: Any, landmarks: Any, every: int) -> list[_Span]:
    """Begin a span at each landmark. Where the sample before it lay is not known."""
    result = []
    for first, last, mark, _ in spans.tolist():
        inside = {t: mark for t, mark, _ in landmarks.tolist() if first < t <= last}
        stops = [*inside, last + 1]
        for (t, known), stop in zip(({first: mark} | inside).items(), stops, strict=True):
            result.append((t, stop - 1, fingerprint(every, known), AFTER_GAP * (t == first)))
    return result


def _add_run(ledger: Any, source: int, spans: list[_Span]) -> None:
    run = ledger["spans"]["run"][ledger["count"] - 1] + 1 if ledger["count"] else 0
    ledger["source"][run] = source
    for first, last, known, flags in spans:
        ledger["spans"][ledger["count"]] = first, last, known, ALL_CHANNELS, run, flags
        ledger["count"] += 1

"""A page of a fleet's estimates, as JSON or as Prometheus gauges."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import orjson

from service.store import FleetEstimate, Page

_FIGURES = {
    "": "The estimated value.",
    "_std_error": "Its standard error.",
    "_lower": "The lower end of its 95% interval.",
    "_upper": "The upper end of its 95% interval.",
}
_GAUGES = {
    "status": "1 for the stream's status.",
    "warning": "1 for each warning that the estimate has.",
    "serious_warning": "1 for each of those that is serious.",
    "error_ratio": "The filter's RMS error under the spec's current, over that under filter.",
    "claimed_over_real": "The error variance that the current filter claims, over its real one.",
    "samples": "Samples behind the estimate.",
    "last_push_timestamp_seconds": "When the stream last had a push.",
    "stale": "1 if the scrape had no time to bring this estimate up to date.",
} | {kind + end: meaning for kind in ("parameter", "mean") for end, meaning in _FIGURES.items()}
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})


def as_json(page: Page[FleetEstimate]) -> bytes:
    estimates = [_entry(stream) for stream in page.streams]
    return orjson.dumps(
        {"estimates": estimates, "next_cursor": page.next_cursor, "total": page.total}
    )


def as_gauges(page: Page[FleetEstimate]) -> bytes:
    """A figure that is not known is left out, never given as zero.

    The text is written here because prometheus_client needs seconds for a full scrape's lines,
    and Prometheus waits only ten.
    """
    series: dict[str, list[str]] = {name: [] for name in _GAUGES}
    for stream in page.streams:
        own = _label("stream", stream.id).removesuffix(",")
        for name, labels, value in _readings(stream):
            if value is not None:
                series[name].append(f"mdm_stream_{name}{{{labels}{own}}} {float(value)}\n")
    parts = []
    for name, lines in series.items():
        if lines:
            parts += [_heading(f"mdm_stream_{name}", _GAUGES[name]), *lines]
    parts.append(_heading("mdm_estimates_truncated", "1 if more streams follow than these."))
    parts.append(f"mdm_estimates_truncated {float(page.next_cursor is not None)}\n")
    return "".join(parts).encode()


def _readings(stream: FleetEstimate) -> Iterator[tuple[str, str, float | None]]:
    """Yield each gauge's name, its label other than the stream's, and its value."""
    estimate = _entry(stream)
    yield "status", _label("status", estimate["status"]), 1
    yield "samples", "", estimate.get("samples")
    yield "last_push_timestamp_seconds", "", stream.updated
    yield "stale", "", not stream.current
    warnings = estimate.get("warnings", ())
    serious = {each["code"] for each in warnings if each["severity"] == "serious"}
    for code in dict.fromkeys(each["code"] for each in warnings):
        yield "warning", _label("code", code), 1
        yield "serious_warning", _label("code", code), 1 if code in serious else None
    for name in ("error_ratio", "claimed_over_real"):
        yield name, "", (estimate.get("comparison") or {}).get(name)
    for kind in ("parameter", "mean"):
        for each in estimate.get(f"{kind}s", ()):
            label = _label(kind, each["name"])
            figures = (each["value"], each["std_error"], *(each["interval"] or (None, None)))
            for end, figure in zip(_FIGURES, figures, strict=True):
                yield kind + end, label, figure


@lru_cache(maxsize=1024)
def _label(name: str, text: str) -> str:
    return f'{name}="{text.translate(_ESCAPES)}",'


def _heading(gauge: str, meaning: str) -> str:
    return f"# HELP {gauge} {meaning}\n# TYPE {gauge} gauge\n"


def _entry(stream: FleetEstimate) -> dict[str, Any]:
    damage = {"status": "damaged", "reason": stream.reason}
    estimate = damage if stream.json is None else orjson.loads(stream.json)
    return {"id": stream.id, "updated": stream.updated, **estimate}

"""A page of a fleet's estimates, as JSON or as Prometheus gauges."""

from collections.abc import Iterator
from typing import Any

import orjson
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily

from service.store import FleetEstimate, Page

_OF_STREAMS = {
    "status": ("1 for the stream's status.", "status"),
    "warning": ("1 for each warning that the estimate has.", "code"),
    "serious_warning": ("1 for each of those that is serious.", "code"),
    "error_ratio": ("The filter's RMS error under the spec's current, over that under filter.",),
    "claimed_over_real": ("The error variance that the current filter claims, over its real one.",),
    "samples": ("Samples behind the estimate.",),
    "last_push_timestamp_seconds": ("When the stream last had a push.",),
    "stale": ("1 if the scrape had no time to bring this estimate up to date.",),
}
_OF_FIGURES = {
    "": "The estimated value.",
    "_std_error": "Its standard error.",
    "_lower": "The lower end of its 95% interval.",
    "_upper": "The upper end of its 95% interval.",
}


class _Gauges:
    def __init__(self) -> None:
        self._families = {
            name: GaugeMetricFamily(f"mdm_stream_{name}", meaning, labels=["stream", *labels])
            for name, (meaning, *labels) in _OF_STREAMS.items()
        }
        for kind in ("parameter", "mean"):
            for suffix, meaning in _OF_FIGURES.items():
                name = kind + suffix
                family = GaugeMetricFamily(f"mdm_stream_{name}", meaning, labels=["stream", kind])
                self._families[name] = family
        self.truncated = GaugeMetricFamily(
            "mdm_estimates_truncated", "1 if more streams follow than this scrape holds."
        )

    def add(self, name: str, value: float | None, *labels: str) -> None:
        if value is not None:
            self._families[name].add_metric(labels, value)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        yield from (family for family in self._families.values() if family.samples)
        yield self.truncated


def as_json(page: Page[FleetEstimate]) -> bytes:
    estimates = [_entry(stream) for stream in page.streams]
    return orjson.dumps(
        {"estimates": estimates, "next_cursor": page.next_cursor, "total": page.total}
    )


def as_gauges(page: Page[FleetEstimate]) -> bytes:
    """A figure that is not known is left out, never given as zero."""
    gauges = _Gauges()
    gauges.truncated.add_metric([], page.next_cursor is not None)
    for stream in page.streams:
        estimate = _entry(stream)
        gauges.add("status", 1, stream.id, estimate["status"])
        gauges.add("samples", estimate.get("samples"), stream.id)
        gauges.add("last_push_timestamp_seconds", stream.updated, stream.id)
        gauges.add("stale", not stream.current, stream.id)
        warnings = estimate.get("warnings", ())
        for code in dict.fromkeys(each["code"] for each in warnings):
            gauges.add("warning", 1, stream.id, code)
        for code in dict.fromkeys(w["code"] for w in warnings if w["severity"] == "serious"):
            gauges.add("serious_warning", 1, stream.id, code)
        for name in ("error_ratio", "claimed_over_real"):
            gauges.add(name, (estimate.get("comparison") or {}).get(name), stream.id)
        for kind in ("parameter", "mean"):
            for each in estimate.get(f"{kind}s", ()):
                figures = (each["value"], each["std_error"], *(each["interval"] or (None, None)))
                for suffix, figure in zip(_OF_FIGURES, figures, strict=True):
                    gauges.add(kind + suffix, figure, stream.id, each["name"])
    registry = CollectorRegistry()
    registry.register(gauges)
    return generate_latest(registry)


def _entry(stream: FleetEstimate) -> dict[str, Any]:
    damage = {"status": "damaged", "reason": stream.reason}
    estimate = damage if stream.json is None else orjson.loads(stream.json)
    return {"id": stream.id, "updated": stream.updated, **estimate}

"""Prometheus metrics. No label holds users' text, so the number of series is fixed.

With several workers each writes to a file in PROMETHEUS_MULTIPROC_DIR, and a scrape sums them.
"""

import os
from collections.abc import Iterable
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector

from mdm_core import Receipt

_METHODS = frozenset(("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"))
_REGISTRY = CollectorRegistry()
_REQUESTS = Counter(
    "mdm_requests", "Requests answered.", ("method", "route", "status"), registry=_REGISTRY
)
_SECONDS = Histogram(
    "mdm_request_duration_seconds",
    "Time until the reply starts.",
    ("method", "route"),
    buckets=(0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 5, 30),
    registry=_REGISTRY,
)
_SAMPLES = Counter("mdm_samples", "Samples received, by outcome.", ("outcome",), registry=_REGISTRY)
_ACCEPTED, _DUPLICATE, _LATE, _SKIPPED = (
    _SAMPLES.labels(outcome) for outcome in ("accepted", "duplicate", "late", "skipped")
)


def count_request(method: str, route: str, status: int, seconds: float) -> None:
    requests, duration = _series(method if method in _METHODS else "other", route, status)
    requests.inc()
    duration.observe(seconds)


def count_receipts(receipts: Iterable[Receipt]) -> None:
    accepted = duplicates = late = 0
    for receipt in receipts:
        accepted += receipt.accepted
        duplicates += receipt.duplicates
        late += receipt.rejected
    _ACCEPTED.inc(accepted)
    if duplicates or late:
        _DUPLICATE.inc(duplicates)
        _LATE.inc(late)


def count_skipped(rows: int) -> None:
    _SKIPPED.inc(rows)


def render() -> bytes:
    """Return the text that Prometheus scrapes."""
    if "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
        return generate_latest(_REGISTRY)
    registry = CollectorRegistry()
    MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    return generate_latest(registry)


@cache
def _series(method: str, route: str, status: int) -> tuple[Counter, Histogram]:
    return _REQUESTS.labels(method, route, str(status)), _SECONDS.labels(method, route)

"""The reference cases, end to end."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.http import CSV, connect, ok, raws
from tests.support.servers import Service

ROOT = Path(__file__).parents[2]
CASES = {path.stem: json.loads(path.read_text()) for path in (ROOT / "tests/cases").glob("*.json")}
NILE = ROOT.parent / "shared/data/nile.csv"
TOLERANCE = {"ordinary": 1e-8, "weighted": 1e-6, "efficient": 1e-4}


def spec_of(name, method):
    case = CASES[name]
    window = case["expected"][method]["window"]
    return case["spec"] | {"method": method, "window": window, "outliers": "keep"}


def check(name, method, estimate):
    rtol = 1e-2 if name == "clock_ensemble" else TOLERANCE[method]
    assert_allclose(raws(estimate), CASES[name]["expected"][method]["alpha"], rtol=rtol)
    assert estimate["samples"] == len(CASES[name]["batch"]["z"])


def push_unevenly(http, name, rng, start, stop):
    cuts = sorted({start, start + 1, start + 2, *rng.integers(start, stop, 8).tolist(), stop})
    for a, b in pairwise(cuts):
        batch = {field: rows[a:b] for field, rows in CASES[name]["batch"].items()}
        reply = http.post(f"/v1/streams/{name}/measurements", json=batch | {"seq": a})
        assert ok(reply) == {"accepted": b - a, "duplicates": 0, "rejected": 0, "samples": b}


def test_ordinary_values_come_through_uneven_batches_and_restarts(tmp_path):
    assert len(CASES) == 5
    rng = np.random.default_rng(3)
    with Service(tmp_path) as service, connect(service.url) as http:
        for name in sorted(CASES):
            ok(http.put(f"/v1/streams/{name}", json=spec_of(name, "ordinary")), 201)
            push_unevenly(http, name, rng, 0, 101)
        service.stop()
        service.start()
        before = {}
        for name in sorted(CASES):
            push_unevenly(http, name, rng, 101, len(CASES[name]["batch"]["z"]))
            before[name] = ok(http.get(f"/v1/streams/{name}/estimate"))
            check(name, "ordinary", before[name])
        service.stop()
        service.start()
        assert {name: ok(http.get(f"/v1/streams/{name}/estimate")) for name in CASES} == before


@pytest.mark.parametrize(
    ("name", "method"), [(name, m) for name in sorted(CASES) for m in CASES[name]["expected"]]
)
def test_fit_gives_every_reference_value(http, name, method):
    body = {"spec": spec_of(name, method), "batch": CASES[name]["batch"]}
    check(name, method, ok(http.post("/v1/fit", json=body)))


@pytest.mark.skipif(not NILE.exists(), reason="needs the Nile record")
def test_the_nile_file_posted_as_it_is(http, create):
    path = create({"model": {"F": [[1]], "H": [[1]]}, "window": 32})
    ok(http.post(f"{path}/measurements?columns=volume", content=NILE.read_bytes(), headers=CSV))
    q, r = raws(ok(http.get(f"{path}/estimate")))
    assert q == pytest.approx(1469.1, rel=0.05)
    assert r == pytest.approx(15099, rel=0.02)

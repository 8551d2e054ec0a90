"""What the tests of the HTTP layer share."""

import io
import json

import httpx
import numpy as np

LEVEL = {"model": {"F": [[1]], "H": [[1]]}}
PAIR = {"model": {"preset": "level", "axes": 2}, "channels": ["a", "b"]}
CSV = {"Content-Type": "text/csv"}


def connect(url, token=None):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    return httpx.Client(base_url=url, headers=headers, timeout=180, trust_env=False, verify=False)


def walk(samples, channels=1, seed=0):
    """Random walks in noise, with q = 1 and r = 4."""
    steps, noise = np.random.default_rng(seed).normal(size=(2, samples, channels))
    return steps.cumsum(axis=0) + 2 * noise


def npy(array, **options):
    file = io.BytesIO()
    np.save(file, array, **options)
    return file.getvalue()


def ok(reply, status=200):
    assert reply.status_code == status, reply.text
    return reply.json()


def refused(reply, status, *words):
    """Check for a problem document whose detail has all the words."""
    problem = ok(reply, status)
    assert reply.headers["content-type"] == "application/problem+json"
    assert problem["status"] == status
    assert problem["type"] == "about:blank" and problem["title"]
    assert all(word in problem["detail"] for word in words), problem["detail"]
    return problem


def raws(estimate):
    """The raw α of an estimate in JSON."""
    return [parameter["raw"] for parameter in estimate["parameters"]]


def events(reply):
    """Yield the name and the data of each server-sent event."""
    name = None
    for line in reply.iter_lines():
        if line.startswith("event: "):
            name = line.removeprefix("event: ")
        elif line.startswith("data: "):
            yield name, json.loads(line.removeprefix("data: "))

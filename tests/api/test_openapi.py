"""The OpenAPI document describes the service that serves it."""

import re
import subprocess
import sys
from dataclasses import fields

import jsonschema_rs
import pytest

import mdm_core
from service.api.schemas import requests
from tests.support.http import PAIR, connect, npy, ok, walk
from tests.support.servers import Service, clean_environment

# A schema can say neither that matrices must fit together, nor that bare numbers will do.
EXCLUDED_CHECKS = "positive_data_acceptance,negative_data_rejection"


@pytest.fixture(scope="module")
def document(http):
    return ok(http.get("/openapi.json"))


def test_the_docs_page_needs_no_internet(http):
    addresses = re.findall(r'(?:src|href)="([^"]+)"', http.get("/docs").text)
    assert len(addresses) >= 2
    for address in addresses:
        assert address.startswith("/docs/") and http.get(address).status_code == 200


def test_the_batch_has_the_cores_fields():
    assert set(requests.Batch.model_fields) == {field.name for field in fields(mdm_core.Batch)}


def test_replies_have_exactly_the_described_members(http, create, document):
    path = create(PAIR)
    receipt = ok(http.post(f"{path}/measurements", json=walk(500, 2).tolist()))
    replies = {
        "Receipt": receipt,
        "Stream": ok(http.get(path)),
        "Estimate": ok(http.get(f"{path}/estimate")),
        "History": ok(http.get(f"{path}/history")),
        "StreamPage": ok(http.get("/v1/streams")),
        "EstimatePage": ok(http.get("/v1/estimates?limit=5")),
        "Allan": ok(http.get(f"{path}/allan")),
        "Fit": ok(http.post("/v1/fit", content=npy(walk(500)))),
    }
    closed = {
        name: schema | {"additionalProperties": False}
        for name, schema in document["components"]["schemas"].items()
    }
    for name, reply in replies.items():
        schema = {"$ref": f"#/components/schemas/{name}", "components": {"schemas": closed}}
        jsonschema_rs.validate(schema, reply)


def test_every_example_works(http, document, name):
    operations = [
        (method, path, operation["requestBody"]["content"])
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
        if "requestBody" in operation
    ]
    for method, path, content in sorted(operations, key=lambda each: each[0] != "put"):
        examples = {kind: each["example"] for kind, each in content.items() if "example" in each}
        assert examples, path
        for kind, example in examples.items():
            if kind == "text/plain":  # a row of the measurement whose template was just stored
                example = example.replace("temperature", name)
            body = {"content" if isinstance(example, str) else "json": example}
            url = path.format(id=name, measurement=name)
            reply = http.request(method, url, headers={"Content-Type": kind}, **body)
            assert reply.is_success, reply.text


def test_schemathesis_finds_no_fault(tmp_path):
    """The example id names a stream with data, so that more than 404s is seen."""
    with Service(tmp_path) as service, connect(service.url) as http:
        ok(http.put("/v1/streams/temperature", json={"model": {"preset": "level", "dt": 1}}), 201)
        ok(http.post("/v1/streams/temperature/measurements", json=walk(300).tolist()))
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{service.url}/openapi.json"]
        command += ["--exclude-checks", EXCLUDED_CHECKS, "--seed", "1", "--max-examples", "10"]
        command += ["--no-color", "--generation-database", "none"]
        command += ["--exclude-operation-id", "watch_estimate", "--request-timeout", "180"]
        command += ["--suppress-health-check", "all"]
        environment = clean_environment(NO_PROXY="127.0.0.1")
        run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert '"level": "error"' not in service.log

"""InfluxDB's own Python clients, unchanged, and the requests that Telegraf's outputs make."""

import gzip
from urllib.parse import quote, urlsplit

import influxdb
import influxdb_client
import influxdb_client_3
import pytest
from influxdb_client.client.write_api import SYNCHRONOUS
from influxdb_client.rest import ApiException
from numpy.testing import assert_allclose

from mdm_core import Estimator
from tests.support.http import PAIR, connect, ok, raws, refused, walk
from tests.support.servers import Service

TOKEN, READER = "writer-secret", "reader-secret"
Z = walk(200, 2)
SECONDS = [1_700_002_800 + 3600 * i for i in range(len(Z))]  # whole in every unit
PER_HOUR = {"h": 1, "m": 60, "s": 3600, "ms": 3600 * 10**3, "u": 3600 * 10**6, "n": 3600 * 10**9}
PER_HOUR |= {"us": PER_HOUR["u"], "ns": PER_HOUR["n"]}
DEVICE = "lab 1,a=b"


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    tokens = {"MDM_TOKENS": f"admin:admin-secret,write:{TOKEN},read:{READER}"}
    with Service(tmp_path_factory.mktemp("influx"), env=tokens) as service:
        with connect(service.url, "admin-secret") as http:
            ok(http.put("/v1/templates/*", json={"spec": PAIR}), 201)
        yield service.url
        assert "secret" not in service.log


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def points(name, unit):
    return [
        {
            "measurement": name,
            "tags": {"device": DEVICE},
            "fields": {"a": a, "b": b, "on": True, "note": f'a "b"\n{name} a=1,b=1 1\n\\'},
            "time": at // 3600 * PER_HOUR[unit],
        }
        for at, (a, b) in zip(SECONDS, Z.tolist(), strict=True)
    ]


def assert_stored(url, name):
    estimator = Estimator(PAIR)
    estimator.update(Z, t=SECONDS)
    path = "/v1/streams/" + quote(rf"{name},device=lab\ 1\,a\=b", safe="")
    with connect(url, READER) as http:
        assert len(ok(http.get("/v1/streams", params={"search": name}))["streams"]) == 1
        counters = ok(http.get(path))["counters"]
        assert (counters["samples"], counters["skipped"]) == (len(Z), 0)
        assert counters["last_time_ns"] == SECONDS[-1] * 10**9
        assert_allclose(raws(ok(http.get(f"{path}/estimate"))), estimator.estimate().alpha, 1e-9)


def version_1(url, password=TOKEN, **options):
    port = urlsplit(url).port
    return influxdb.InfluxDBClient("127.0.0.1", port, "anyone", password, "plant", **options)


@pytest.mark.parametrize("unit", ["n", "u", "ms", "s", "m", "h"])
def test_the_client_of_version_1(url, name, unit):
    with version_1(url, gzip=unit == "ms") as client:
        assert client.ping()
        client.create_database("plant")
        assert client.write_points(points(name, unit), time_precision=unit, batch_size=70)
    assert_stored(url, name)


@pytest.mark.parametrize("unit", ["ns", "us", "ms", "s"])
def test_the_client_of_version_2(url, name, unit):
    token = f"anyone:{TOKEN}" if unit == "s" else TOKEN  # as it is given for InfluxDB 1.8
    with influxdb_client.InfluxDBClient(url, token, org="o", enable_gzip=unit == "ms") as client:
        assert client.ping() and client.version() and client.build() == "mdm"
        writer = client.write_api(SYNCHRONOUS)
        for _ in range(2):
            writer.write("plant", record=points(name, unit), write_precision=unit)
    assert_stored(url, name)


def test_the_client_of_version_3(url, name):
    with influxdb_client_3.InfluxDBClient3(host=url, token=TOKEN, database="plant") as client:
        client.write(points(name, "ns"))
    assert_stored(url, name)


def test_clients_show_the_cause_of_a_refusal(url, name):
    useless = f"{name} other=1 1"
    with version_1(url) as client, version_1(url, "wrong") as stranger:
        with pytest.raises(influxdb.exceptions.InfluxDBClientError, match=r"400.*no stream"):
            client.write_points([useless], protocol="line")
        with pytest.raises(influxdb.exceptions.InfluxDBClientError, match=r"401.*not known"):
            stranger.write_points(points(name, "n"))
    for token, status, word in [(TOKEN, 400, "partial write"), (READER, 403, "Authorization")]:
        with influxdb_client.InfluxDBClient(url, token, org="o") as client:
            with pytest.raises(ApiException) as refusal:
                client.write_api(SYNCHRONOUS).write("plant", record=useless)
            assert refusal.value.status == status and refusal.value.message.startswith(word)


@pytest.mark.parametrize(
    ("target", "credentials"),
    [
        ("/write?db=telegraf&rp=autogen&consistency=any", {"auth": ("telegraf", TOKEN)}),
        (f"/write?db=telegraf&u=telegraf&p={TOKEN}", {}),
        ("/api/v2/write?bucket=b&org=o", {"headers": {"Authorization": f"Token {TOKEN}"}}),
    ],
)
def test_telegrafs_requests_get_204_whatever_else_they_carry(url, name, target, credentials):
    """Gzip in chunks, other plugins' metrics among the rows, and a resend after a timeout."""
    lines = influxdb.line_protocol.make_lines({"points": points(name, "n")}).splitlines(True)
    others = ["cpu,host=a usage_idle=99.5 1700000000000000000\n", "broken\n"]
    with connect(url) as http:
        http.headers.update({"Content-Encoding": "gzip", "User-Agent": "Telegraf/1"})
        for rows in (lines[:120], lines[100:]):
            body = gzip.compress("".join(others + rows).encode())
            reply = http.post(target, content=iter([body[:50], body[50:]]), **credentials)
            assert (reply.status_code, reply.content) == (204, b"")
    assert_stored(url, name)


def test_only_the_statement_that_telegraf_sends_at_its_start_is_accepted(url):
    with connect(url, TOKEN) as http:
        created = ok(http.post("/query", data={"q": 'CREATE DATABASE "telegraf"'}))
        assert created == {"results": [{"statement_id": 0}]}
        assert "/v1/estimates" in refused(http.post("/query?q=SELECT+*+FROM+m"), 400)["error"]
        assert "precision" in refused(http.post("/write?precision=d"), 400)["message"]


def test_a_password_opens_only_the_influx_routes(url):
    with connect(url) as http:
        refused(http.post("/v1/write", content="m a=1", auth=("anyone", TOKEN)), 401)
        refused(http.post(f"/v1/write?p={TOKEN}", content="m a=1"), 401)
        for header in ("Basic !", "Basic " + TOKEN, "Token :", "Token"):
            refused(http.post("/write", content="m a=1", headers={"Authorization": header}), 401)

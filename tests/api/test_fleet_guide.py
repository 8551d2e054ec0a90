"""The manual's commands for gateways and fleets, run by a shell, Node and a real Prometheus."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import httpx
import pytest

from tests.support.http import connect, ok
from tests.support.servers import clean_environment, free_port, wait_for

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def needs(program):
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")


@pytest.fixture(scope="module")
def replies(service_url):
    """Those of the guide's commands that have a body."""
    needs("curl")
    script = "".join(blocks("guides/fleet.md", "sh")).replace("http://127.0.0.1:8000", service_url)
    script = script.replace("curl ", "curl --fail --noproxy '*' -w '\\n' ")
    run = subprocess.run(["sh", "-ec", script], capture_output=True, text=True, check=True)
    return [json.loads(line) for line in run.stdout.splitlines() if line]


def test_the_guide_learns_the_noise_and_finds_the_stuck_probe(replies):
    _, page, warned, idle, patched = replies
    for estimate in page["estimates"][:2]:
        assert (estimate["status"], estimate["samples"]) == ("ready", 2000)
        assert estimate["filter"]["R"][0][0] == pytest.approx(0.01, rel=0.1)
    (stuck,) = warned["streams"]
    assert stuck["id"] == "probe,device=c" and "stuck_values" in stuck["warnings"]
    assert idle["streams"] == []
    assert (patched["spec"]["half_life"], patched["counters"]["samples"]) == ("auto", 2000)


def test_prometheus_scrapes_the_fleet_and_raises_the_guides_alert(replies, service_url, tmp_path):
    needs("prometheus")
    config, rules = blocks("guides/fleet.md", "yaml")
    config = config.replace("127.0.0.1:8000", service_url.removeprefix("http://"))
    config = config.replace("scrape_interval: 1m", "scrape_interval: 2s")
    config = config.replace("    static", "    params: {search: ['probe,device']}\n    static")
    (tmp_path / "prometheus.yml").write_text("global: {evaluation_interval: 500ms}\n" + config)
    (tmp_path / "mdm-rules.yml").write_text(rules)
    address = f"127.0.0.1:{free_port()}"
    command = ["prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    command += [f"--web.listen-address={address}", "--log.level=error"]
    with (
        subprocess.Popen(command, cwd=tmp_path, env=clean_environment()) as server,
        httpx.Client(base_url=f"http://{address}/api/v1", trust_env=False) as api,
    ):

        def alerts():
            reply = api.get("/alerts")
            return reply.is_success and reply.json()["data"]["alerts"]

        try:
            raised = wait_for(alerts, "an alert", 90)
            query = 'mdm_stream_parameter{stream="probe,device=b",parameter="r"}'
            (r,) = ok(api.get("/query", params={"query": query}))["data"]["result"]
        finally:
            server.terminate()
    assert {alert["labels"]["stream"] for alert in raised} == {"probe,device=c"}
    assert "probe,device=c: stuck_values" in [alert["annotations"]["summary"] for alert in raised]
    assert float(r["value"][1]) == replies[1]["estimates"][1]["R"][0][0]


def test_the_node_red_function_sends_no_reading_as_missing(service_url, create):
    needs("node")
    (function,) = blocks("gateways.md", "js")
    payloads = {"23.5": 23.5, '"23.5"': 23.5, "0": 0, '"0"': 0, 'Buffer.from("7")': 7}
    payloads |= dict.fromkeys(['""', '" "', "null", "undefined", '"unavailable"', "false", "[]"])
    script = f"const node = (msg) => {{{function}}};"
    script += f"console.log(JSON.stringify([{','.join(payloads)}].map(p => node({{payload: p}}))))"
    sent = [each["payload"] for each in json.loads(subprocess.check_output(["node", "-e", script]))]
    assert [batch["z"] for batch in sent] == [[value] for value in payloads.values()]
    with connect(service_url) as http:
        for batch in (sent[0], sent[-1]):
            path = create({"model": {"preset": "level"}})
            assert ok(http.post(f"{path}/measurements", json=batch))["accepted"] == 1

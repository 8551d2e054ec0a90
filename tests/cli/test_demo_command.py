"""`mdm demo` as a real process, twice on one folder."""

import re
import subprocess

from mdm_client import Client
from mdm_core.examples import paper_examples
from tests.support.servers import MDM, clean_environment, free_port, wait_for


def run_demo(folder):
    port, log = free_port(), folder / "demo.log"
    command = [*MDM, "demo", "--port", str(port), "--data-dir", str(folder / "data")]
    with log.open("w") as file:
        demo = subprocess.Popen(command, stdout=file, stderr=file, env=clean_environment())
    try:
        wait_for(lambda: "Dashboard" in log.read_text() or demo.poll() is not None, seconds=600)
        assert f"Dashboard: http://127.0.0.1:{port}/" in log.read_text()
        with Client(f"http://127.0.0.1:{port}") as client:
            before = {stream["id"]: stream["samples"] for stream in client.streams()}
            wait_for(lambda: all(s["samples"] > before[s["id"]] for s in client.streams()))
        assert len(before) == 5
        demo.terminate()
        assert demo.wait(60) == 0
    finally:
        demo.kill()
    return log.read_text()


def test_demo_shows_estimates_beside_the_truth_keeps_feeding_and_can_be_run_again(tmp_path):
    first, second = run_demo(tmp_path), run_demo(tmp_path)

    row = re.compile(r"^\w+ +(\S+) +\S+ +(\S+) to (\S+)$", re.MULTILINE)
    rows = [tuple(map(float, cells)) for cells in row.findall(first)]
    truths = [float(f"{value:.5g}") for example in paper_examples() for value in example.truth]
    assert [truth for truth, _, _ in rows] == truths
    assert sum(low <= truth <= high for truth, low, high in rows) >= len(rows) - 3
    assert row.findall(second) == row.findall(first)
    assert "Traceback" not in first + second

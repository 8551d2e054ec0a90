"""The examples in the README and the manual run as written, and their links lead somewhere."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.command import mdm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_the_readmes_curl_session_gives_the_estimate_that_it_shows(service_url):
    (session,) = [block for block in blocks("README.md", "sh") if "curl" in block]
    script = session.replace("http://127.0.0.1:8000", service_url).replace(
        "curl ", "curl -w '\\n' "
    )

    replies = subprocess.run(["sh", "-ec", script], capture_output=True, text=True, check=True)

    estimate = json.loads(replies.stdout.splitlines()[-1])
    shown = json.loads(blocks("README.md", "json")[0])
    assert (estimate["status"], estimate["samples"]) == (shown["status"], shown["samples"])
    for name in "QR":
        assert estimate[name][0][0] == pytest.approx(shown[name][0][0], rel=0.02)
    for served, written in zip(estimate["parameters"], shown["parameters"], strict=True):
        assert served["interval"] == pytest.approx(written["interval"], rel=0.05)


@pytest.mark.parametrize("name", ["mdm filter", "mdm fit"])
def test_the_readmes_commands_say_what_it_shows(name, monkeypatch, tmp_path):
    (command,) = [block for block in blocks("README.md", "sh") if name in block]
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)

    outcome = mdm(*command.split()[1:])

    for line in blocks("README.md", "text")[0].splitlines():
        assert line in outcome.out


def test_the_readmes_python_learns_the_noise_that_it_simulates():
    names = {}

    exec("".join(blocks("README.md", "python")), names)

    assert names["estimate"].alpha == pytest.approx([0.01, 4.0], rel=0.2)


@pytest.mark.parametrize("block", blocks("docs/models.md", "python"), ids=["analyze", "calibrate"])
def test_the_examples_on_models_hold(block):
    assert "assert" in block
    exec(block, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]

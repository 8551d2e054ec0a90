"""The file view's signal and its download, the comparison, the shapes and severity."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from playwright.sync_api import expect

from mdm_core import fit, run_filter
from tests.dashboard.test_fit import choose

LEVEL = {"model": {"preset": "level"}}
RNG = np.random.default_rng(8)
Z = (RNG.normal(0, 0.1, 3000).cumsum() + RNG.laplace(0, 0.5, 3000)).round(4)
Z[1200:] += 20
Z[500] = 1e6

# How many of a canvas's pixels have a colour of the style sheet.
PIXELS = """(canvas, name) => {
  const hex = getComputedStyle(document.documentElement).getPropertyValue(name).trim();
  const wanted = [1, 3, 5].map((i) => parseInt(hex.slice(i, i + 2), 16));
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let count = 0;
  for (let i = 0; i < data.length; i += 4)
    count += wanted.every((value, c) => Math.abs(data[i + c] - value) < 6);
  return count;
}"""


def test_a_files_view_begins_with_its_signal_which_can_be_downloaded(visit):
    page = visit("fit")
    page.get_by_label("Model").select_option("level")
    page.get_by_label("Present Q and R").fill("0.00001,4")
    page.get_by_text("More options").click()
    page.get_by_label("Moments").fill("true")
    choose(page, "probe.csv", "\n".join(["<b>volts</b>", *map(str, Z)]).encode())

    first = page.locator("main section").first
    expected = run_filter(LEVEL, Z)
    expect(first).to_contain_text(f"{expected.rejected.sum()} outlier")
    expect(first).to_contain_text("1 jump in <b>volts</b>")
    for shade in ("--edge", "--accent", "--bad", "--caution"):
        assert first.locator("canvas").first.evaluate(PIXELS, shade) > 10, shade
    with page.expect_download() as download:
        first.get_by_role("button", name="Download CSV").click()
    assert download.value.suggested_filename == "probe-filtered.csv"
    assert_allclose(pd.read_csv(download.value.path())["level_smoothed"], expected.smoothed[:, 0])

    compared = fit(LEVEL | {"current": {"Q": [[1e-5]], "R": [[4]]}}, Z).comparison
    figures = page.get_by_role("region", name="Your present filter").locator("strong")
    shown = [float(text.rstrip("×")) for text in figures.all_inner_texts()]
    assert_allclose(shown, [compared["error_ratio"], compared["claimed_over_real"]], rtol=0.01)
    residues = page.get_by_role("img", name="Residues of r").locator("canvas")
    assert residues.evaluate(PIXELS, "--accent") > 50


def test_a_note_leaves_a_stream_ready_and_a_serious_warning_does_not(visit, client, stream):
    for name in ("noted", "late"):
        client.create(f"{stream}-{name}", LEVEL)
        client.push(f"{stream}-{name}", Z[:1000], t=1000 + np.arange(1000))
    client.push(f"{stream}-late", Z[:300], t=1500.5 + np.arange(300))
    page = visit(stream=f"{stream}-noted")

    expect(page.locator("main .notice.quiet").first).to_contain_text("Note: ")
    expect(page.locator("main .title .badge.good")).to_have_text("Ready")
    page.get_by_label("Search streams").fill(stream)
    page.get_by_label("Streams to show").select_option("In serious trouble")
    expect(page.locator("#streams li .name")).to_have_text([f"{stream}-late"])
    expect(page.locator("#streams li .badge.caution")).to_contain_text("warning")

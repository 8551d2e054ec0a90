import gzip
import json

import httpx
import numpy as np
from numpy.testing import assert_allclose
from playwright.sync_api import expect
from scipy.signal import lfilter

from mdm_core import fit
from tests.support import recordings

STEPS, NOISE = np.random.default_rng(5).normal(size=(2, 500, 2))
Z = (0.1 * STEPS.cumsum(axis=0).cumsum(axis=0) + NOISE).round(4)

DROP = """([name, text]) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([text], name));
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""


def choose(page, name, content):
    file = {"name": name, "mimeType": "application/octet-stream", "buffer": content}
    page.get_by_label("Data file", exact=True).set_input_files(file)


def shown(page):
    return [float(text) for text in page.locator(".value").all_inner_texts()]


def test_a_newcomer_drops_a_file_sees_its_fit_and_keeps_it(visit, client, stream):
    # Stamps that come in bursts, which a given interval overrides.
    rows = [f"{k // 5};{east};{north}".replace(".", ",") for k, (east, north) in enumerate(Z)]
    page = visit()
    page.locator("main").get_by_role("link", name="Fit a file").click()

    page.get_by_label("Model").select_option("constant_velocity")
    page.get_by_label("Interval").fill("0.5")
    page.evaluate(DROP, ["<i>track.csv", "\n".join(["time;<b>east</b>;north", *rows])])

    expect(page.locator(".parameter")).to_have_count(4)
    expected = fit({"model": {"preset": "constant_velocity", "axes": 2, "dt": 0.5}}, Z)
    assert_allclose(shown(page), [p.value for p in expected.parameters], rtol=1e-3)
    expect(page.get_by_role("columnheader", name="<b>east</b>", exact=True)).to_be_visible()
    assert page.locator("main :is(b, i)").count() == 0
    page.get_by_role("button", name="stonesoup").click()
    expect(page.get_by_role("region", name="Export")).to_contain_text("noise_diff_coeff")

    page.get_by_label("Stream name").fill(stream)
    page.get_by_role("button", name="Keep").click()
    expect(page.locator("h1")).to_have_text(stream)
    assert client.estimate(stream).samples == 500


def test_a_column_of_a_compressed_file_can_be_chosen(visit, client, stream):
    text = "a,b\n" + "".join(f"{a},{b}\n" for a, b in Z)
    page = visit("fit")
    page.get_by_label("Model").select_option("level")
    choose(page, "walk.csv.gz", gzip.compress(text.encode()))
    expect(page.locator(".parameter")).to_have_count(4)

    page.get_by_label("Columns").fill("b")
    page.keyboard.press("Enter")

    expect(page.locator(".parameter")).to_have_count(2)
    expected = fit({"model": {"preset": "level"}}, Z[:, 1])
    assert_allclose(shown(page), [p.value for p in expected.parameters], rtol=1e-3)


def test_keeping_a_file_never_mixes_it_into_other_data(visit, client, stream):
    client.create(stream, {"model": {"preset": "level"}, "channels": ["a"]})
    client.push(stream, [1.0, 2.0])
    page = visit("fit", failures=409)
    page.get_by_label("Model").select_option("level")
    choose(page, f"{stream}.csv", "\n".join(["a", *map(str, Z[:, 0])]).encode())

    page.get_by_role("button", name="Keep").click()

    expect(page.get_by_role("alert")).to_contain_text("Not kept")
    assert client.estimate(stream).samples == 2


def test_a_bad_file_gets_the_readers_explanation(visit):
    page = visit("fit", failures="400|422")

    choose(page, "bad.csv", b"a,b\n1,2\n3,4\n5,oops\n7,8\n")

    expect(page.locator(".notice.bad")).to_contain_text("oops")
    expect(page.locator("pre")).to_contain_text("5,oops")


def test_what_the_reader_asks_for_can_be_given(visit):
    rows = [f"{day:02}/01/2024,{Z[day, 0]}" for day in range(1, 13)]
    page = visit("fit", failures="400|422")
    page.get_by_label("Model").select_option("level")
    choose(page, "dated.csv", "\n".join(["date,level", *rows]).encode())
    expect(page.locator(".notice.bad")).to_contain_text("date_order")

    page.get_by_text("More options").click()
    page.get_by_label("Date order").select_option("dmy")
    page.get_by_role("button", name="Fit", exact=True).click()

    expect(page.locator("main")).to_contain_text("12 samples")
    expect(page.locator("main")).to_contain_text("for dt = 86400 s")


def test_the_lists_are_the_services(visit, service_url):
    options = httpx.get(f"{service_url}/v1/options").json()
    page = visit("fit")

    models = page.get_by_label("Model").locator("option")

    expect(models).to_have_text([preset["title"] for preset in options["presets"]])
    expect(page.get_by_label("Model")).to_have_value("auto")
    offered = page.locator("main form [name]").evaluate_all("all => all.map((one) => one.name)")
    assert set(offered) >= {option["name"] for option in options["fit_options"]} - {"format"}


def test_a_file_dropped_on_the_first_screen_needs_no_model(visit, client, stream):
    steps, white = np.random.default_rng(6).normal(size=(2, 20_000))
    z = (lfilter([0.2], [1, -0.98], steps) + white).round(3)
    page = visit()

    page.evaluate(DROP, ["probe.csv", "\n".join(["<u>volts</u>", *map(str, z)])])

    expected = fit({"model": {"preset": "auto"}, "channels": ["<u>volts</u>"]}, z)
    found = page.get_by_role("region", name="What was found")
    expect(found.locator("li")).to_have_text(list(expected.findings))
    found.get_by_text("The spec that pins this").click()
    pinned = json.loads(found.locator("pre").inner_text())
    assert (pinned["model"]["preset"], pinned["terms"]) == ("level", ["correlated"])
    expect(page.locator(".allan .legend")).to_contain_text("correlated")
    expect(page.locator("main")).to_contain_text("Not seen in the data")
    assert page.locator("main u").count() == 0

    page.get_by_label("Stream name").fill(stream)
    page.get_by_role("button", name="Keep").click()
    expect(page.locator("h1")).to_have_text(stream)
    assert client.estimate(stream).samples == len(z)


def test_several_devices_are_offered_as_groups(visit):
    devices = (("<b>pump</b>", 40, 0.1), ("fan", 25, 0.3))
    rows = [
        f"{1_700_000_000 + 10 * k + i},{name},{level + size * NOISE[k, i]:.4f}"
        for k in range(500)
        for i, (name, level, size) in enumerate(devices)
    ]
    page = visit("fit")
    page.get_by_label("Model").select_option("static")
    choose(page, "plant.csv", "\n".join(["time,device,value", *rows]).encode())

    page.get_by_role("region", name="Group by").get_by_role("button", name="device").click()

    for name, _, size in devices:
        page.get_by_label("Group (2)").select_option(name)
        expect(page.locator("main")).to_contain_text(f"Result for plant.csv, {name}")
        assert_allclose(shown(page), [size**2], rtol=0.2)
    assert page.locator("main b").count() == 0


def test_a_bag_with_several_topics_offers_them(visit, client, stream, tmp_path):
    bag = tmp_path / "drive.bag"
    recordings.ros1_bag(bag, {"/front": "imu", "/rear": "imu"})
    page = visit("fit", failures="400|422")
    page.get_by_label("Model").select_option("imu")
    choose(page, bag.name, bag.read_bytes())

    page.get_by_role("region", name="Topic").get_by_role("button", name="/rear").click()

    expect(page.locator(".parameter")).to_have_count(12)
    expect(page.get_by_label("Stream name")).to_have_value("drive")
    page.get_by_label("Stream name").fill(stream)
    page.get_by_role("button", name="Keep").click()
    expect(page.locator("h1")).to_have_text(stream)
    assert client.estimate(stream).samples == recordings.COUNT

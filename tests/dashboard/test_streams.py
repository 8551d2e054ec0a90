import json
import re

import httpx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from playwright.sync_api import expect
from scipy.signal import lfilter

from mdm_client import Client
from tests.support.servers import Service, wait_for

LEVEL = {"model": {"preset": "level", "dt": 1.0}}
MARKUP = "<img src=x onerror=alert(1)>&amp;\"'/#?%"

# The share of the height that is coloured, halfway along a chart.
PAINTED = """canvas => {
  const { width, height } = canvas;
  const { data } = canvas.getContext("2d").getImageData(width / 2, 0, 1, height);
  const rows = [...Array(height).keys()].filter((y) => data[4 * y + 2] > data[4 * y] + 80);
  return rows.length / height;
}"""


def walk(samples, channels=1, seed=0):
    steps, noise = np.random.default_rng(seed).normal(size=(2, samples, channels))
    return 0.3 * steps.cumsum(axis=0) + noise


def feed(client, stream, z, spec=LEVEL):
    client.create(stream, spec)
    for part in np.array_split(z, 12):
        client.push(stream, part)
        client.estimate(stream)


def numbers(locator):
    return [float(text) for text in locator.all_inner_texts()]


def test_the_page_shows_the_services_numbers_and_follows_them(visit, client, stream):
    spec = {"model": {"preset": "constant_velocity", "axes": 2, "dt": 0.5}, "channels": ["e", "n"]}
    z = walk(900, 2).cumsum(axis=0) + 5 * np.random.default_rng(1).normal(size=(900, 2))
    feed(client, stream, z[:600], spec)
    page = visit(stream=stream)
    expect(page.locator("main")).to_contain_text("600 samples")

    client.push(stream, z[600:], seq=600)
    client.push(stream, z[-7:], seq=893)
    expect(page.locator("main")).to_contain_text("900 samples")
    expect(page.locator(".counters div", has_text="Duplicates").locator("dd")).to_have_text("7")

    estimate = client.estimate(stream)
    Q, R = (page.get_by_role("group", name=name, exact=True) for name in "QR")
    assert_allclose(numbers(page.locator(".value")), [p.value for p in estimate.parameters], 1e-3)
    assert_allclose(numbers(Q.locator("tbody td")), estimate.Q.ravel(), 1e-3)
    assert_allclose(numbers(R.locator("tbody td")), estimate.R.ravel(), 1e-3)
    assert Q.locator("thead th").all_inner_texts() == list(estimate.states)
    assert R.locator("tbody th").all_inner_texts() == ["e", "n"]

    page.get_by_label("Interval for Q").fill("20")
    page.keyboard.press("Enter")
    wanted = client.estimate(stream, dt=20).Q.ravel()
    wait_for(lambda: np.allclose(numbers(Q.locator("tbody td")), wanted, rtol=1e-3))


def test_markup_in_names_stays_text(visit, client, stream):
    name, channel = stream + MARKUP, "<script>alert(2)</script>"
    feed(client, name, walk(300), LEVEL | {"channels": [channel], "states": ["<b>x</b>"]})
    page = visit()

    page.get_by_label("Search streams").fill(name)
    expect(page.locator("#streams li")).to_have_count(1)
    page.locator("#streams a").click()
    page.get_by_role("button", name="filterpy").click()
    expect(page.get_by_role("button", name="Copy")).to_be_visible()

    expect(page.locator("h1")).to_have_text(name)
    assert page.locator("thead th").all_inner_texts() == ["<b>x</b>", channel]
    assert page.locator(".columns :is(img, script, b)").count() == 0


@pytest.mark.parametrize("scale", [1e-10, 1e-16, 1e5])
def test_values_of_any_size_are_written_and_drawn(visit, client, stream, scale):
    feed(client, stream, scale * walk(2000))
    page = visit(stream=stream)
    expect(page.locator(".chart:not(.blank)")).to_have_count(2)

    values = [parameter.value for parameter in client.estimate(stream).parameters]
    assert_allclose(numbers(page.locator(".value")), values, rtol=1e-3)
    for canvas in page.locator(".chart canvas").all():
        # A band of some height: neither a flat line nor a filled chart.
        wait_for(lambda canvas=canvas: 0.08 < canvas.evaluate(PAINTED) < 0.8, "the band")
    page.locator(".chart").first.hover()
    expect(page.locator(".readout").first).to_contain_text("samples")


def test_a_warning_comes_with_its_remedy(visit, client, stream):
    feed(client, stream, walk(400).repeat(4, axis=0))
    page = visit(stream=stream)

    warnings = client.estimate(stream).warnings
    assert warnings
    for warning in warnings:
        expect(page.locator(".notice", has_text=warning.message)).to_be_visible()


def test_what_cannot_be_identified_gets_no_number(visit, client, stream):
    feed(client, stream, walk(400), {"model": {"F": [[1, 0], [0, 1]], "H": [[1, 1]]}})
    page = visit(stream=stream)

    expect(page.locator(".value", has_text="Not identifiable")).to_have_count(2)
    expect(page.locator(".notice", has_text="Unidentifiable")).to_be_visible()


def test_a_stream_is_followed_through_creation_reset_and_deletion(visit, client, stream):
    page = visit(stream=stream, failures=404)
    expect(page.get_by_role("alert")).to_contain_text("No such stream")

    feed(client, stream, walk(300))
    expect(page.locator(".chart:not(.blank)")).to_have_count(2)
    client.reset(stream)
    expect(page.locator(".value")).to_have_text(["Not known yet"] * 2)
    expect(page.locator(".chart.blank")).to_have_count(2)
    client.delete(stream)
    expect(page.get_by_role("alert")).to_contain_text("No such stream")
    expect(page.locator(".value").first).to_be_hidden()

    client.create(stream, {"model": {"preset": "clock"}})
    expect(page.locator(".parameter")).to_have_count(3)


def test_an_export_is_copied_or_refused_with_the_reason(visit, client, stream):
    feed(client, stream, walk(300))
    page = visit(stream=stream, failures=422, permissions=["clipboard-read", "clipboard-write"])

    page.get_by_role("button", name="filterpy").click()
    page.get_by_role("button", name="Copy").click()
    expect(page.get_by_text("Copied.")).to_be_visible()
    assert page.evaluate("navigator.clipboard.readText()") == client.export(stream, "filterpy")

    page.get_by_role("button", name="kalibr").click()
    expect(page.locator(".notice", has_text="No kalibr export")).to_contain_text("imu")


def test_the_list_is_searched_paged_and_opened_by_keyboard(visit, client, stream):
    for number in range(53):
        client.create(f"{stream}-{number:02}", LEVEL)
    page = visit()
    rows = page.locator("#streams li")

    page.get_by_label("Search streams").fill(stream + "?")
    expect(page.locator("#streams")).to_contain_text("No stream matches.")
    page.keyboard.press("Backspace")
    expect(rows).to_have_count(50)
    expect(rows.first).to_contain_text("Warming up")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("h1")).to_have_text(f"{stream}-00")
    expect(page.locator("[aria-current]")).to_contain_text(f"{stream}-00")

    page.get_by_role("button", name="Show more").click()
    expect(rows).to_have_count(53)


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_nothing_spills_over_a_phones_screen(visit, client, stream, scheme):
    name = stream + "w" * 150
    spec = {"model": {"preset": "imu", "dt": 0.01}, "channels": [c * 90 for c in "abcdef"]}
    feed(client, name, 1e-10 * walk(300, 6), spec)
    page = visit(stream=name, viewport={"width": 340, "height": 700}, color_scheme=scheme)
    expect(page.locator(".parameter")).to_have_count(12)

    for link, heading in [(None, name), ("Streams", "Q and R"), ("Fit a file", "Fit a file")]:
        if link:
            page.locator(".bar").get_by_role("link", name=link).click()
        expect(page.locator("h1")).to_contain_text(heading)
        assert page.evaluate("document.documentElement.scrollWidth") <= 340


def test_a_token_opens_the_page_which_outlasts_a_restart(visit, tmp_path):
    token = "secret-12345"
    with (
        Service(tmp_path, env={"MDM_TOKENS": f"write:{token}"}) as service,
        Client(service.url, token=token, timeout=120) as client,
    ):
        feed(client, "guarded", walk(300))
        page = visit(stream="guarded", url=service.url, failures="401|503|net::ERR")
        for attempt, reason in [("wrong-token", "needs a token"), (token, "did not accept")]:
            expect(page.get_by_role("dialog")).to_contain_text(reason)
            page.get_by_label("Token", exact=True).fill(attempt)
            page.keyboard.press("Enter")
        expect(page.locator("main")).to_contain_text("300 samples")
        page.reload()
        expect(page.locator("main")).to_contain_text("300 samples")

        service.stop()
        expect(page.locator("main")).to_contain_text("Not live")
        expect(page.locator(".value").first).to_be_visible()
        service.start()
        client.push("guarded", 0.0, seq=300)
        expect(page.locator("main")).to_contain_text("301 samples")
        expect(page.get_by_role("alert")).to_be_hidden()

    assert not any(token in address for address in page.asked)


def test_the_allan_plot_shows_the_services_curve_and_follows_it(visit, client, stream, service_url):
    z = 1e-12 * walk(8000, 2) * [1, 100]
    client.create(stream, {"model": {"preset": "level", "axes": 2}, "channels": ["a", MARKUP]})
    client.push(stream, z[:500])
    page = visit(stream=stream)
    plot = page.get_by_role("region", name="Allan deviation")
    plot.get_by_label("Channel").select_option(MARKUP)

    client.push(stream, z[500:])

    curve = httpx.get(f"{service_url}/v1/streams/{stream}/allan").json()["channels"][1]

    def last_point():
        area = plot.locator(".u-over")
        for inset in (4, 3):
            area.hover(position={"x": area.bounding_box()["width"] - inset, "y": 100})
        return [float(x) for x in re.findall(r"\d[-\d.e]*", plot.locator(".pointed").inner_text())]

    wanted = [curve["tau"][-1], curve["deviation"][-1], *curve["interval"][-1], curve["model"][-1]]
    wait_for(lambda: last_point() == pytest.approx(wanted, rel=0.01, abs=0), "the longer curve")
    assert plot.locator(".legend li").all_inner_texts()[1:] == ["Model", *curve["terms"]]
    assert plot.locator("canvas").evaluate(PAINTED) > 0.005
    assert page.locator("main img").count() == 0


def test_means_and_the_values_for_a_filter_are_shown(visit, client, stream):
    z = 0.01 * np.arange(900) + np.diff(np.random.default_rng(2).normal(size=901))
    feed(client, stream, z, LEVEL | {"terms": ["drift"]})
    page, estimate = visit(stream=stream), client.estimate(stream)
    Q = page.get_by_role("group", name="Q", exact=True).locator("tbody td")
    expect(Q).to_have_text("0")

    page.get_by_label("Values for a filter").check()

    assert_allclose(numbers(Q), estimate.filter["Q"].ravel(), rtol=1e-3)
    assert_allclose(numbers(page.locator(".means strong")), [estimate.means[0].value], rtol=1e-3)


def test_a_wrong_model_comes_with_the_suggested_spec(visit, client, stream):
    steps, white = np.random.default_rng(3).normal(size=(2, 20_000))
    feed(client, stream, lfilter([0.3], [1, -0.95], steps) + white)
    page = visit(stream=stream)

    suggested = page.locator("details", has_text="Suggested spec").locator("pre")

    expect(suggested).to_be_visible()
    assert json.loads(suggested.inner_text()) == client.estimate(stream).suggestion


def test_a_change_in_the_noise_is_marked(visit, client, stream):
    z = np.random.default_rng(4).normal(size=3000) * np.repeat([1, 5], 1500)
    feed(client, stream, z, LEVEL | {"half_life": "auto"})
    page = visit(stream=stream)

    changed_at = client.estimate(stream).parameters[1].changed_at

    expect(page.locator(".parameter").last).to_contain_text(f"changed at sample {changed_at:,}")
    expect(page.get_by_role("img", name="r over time, with a change at sample")).to_be_visible()
    expect(page.locator("main")).to_contain_text("half-life auto")


def test_dropped_samples_are_counted_and_the_list_finds_their_stream(visit, client, stream):
    for name in ("sound", "late"):
        client.create(f"{stream}-{name}", LEVEL | {"lateness": 5})
        client.push(f"{stream}-{name}", walk(400), t=1000 + np.arange(400))
    client.push(f"{stream}-late", walk(100, seed=1), t=1200 + np.arange(100))
    page = visit()
    rows = page.locator("#streams li")
    page.get_by_label("Search streams").fill(stream)
    expect(rows).to_have_count(2)

    page.get_by_label("Streams to show").select_option("Idle for a day")
    expect(page.locator("#streams")).to_contain_text("No stream matches.")
    page.get_by_label("Streams to show").select_option("With a warning")
    expect(rows).to_contain_text(["Samples dropped"])
    expect(rows).to_have_count(1)
    rows.locator("a").click()

    expect(page.locator("main .notice.bad")).to_contain_text("Samples dropped")
    expect(page.locator(".counters div", has_text="Rejected").locator("dd")).to_have_text("100")

import httpx
import pytest
from playwright.sync_api import expect


def test_the_page_is_served_under_a_strict_policy(service_url):
    policy = httpx.get(service_url).headers["content-security-policy"]

    assert "default-src 'none'" in policy
    assert "unsafe" not in policy


def test_an_unchanged_module_is_revalidated_and_not_sent_again(service_url):
    first = httpx.get(f"{service_url}/assets/scripts/main.js")
    again = httpx.get(first.url, headers={"if-none-match": first.headers["etag"]})

    assert first.headers["content-type"].startswith("text/javascript")
    assert again.status_code == 304


def test_the_chart_library_comes_with_its_licence(service_url):
    assert "MIT License" in httpx.get(f"{service_url}/assets/vendor/uplot/LICENSE").text


@pytest.mark.parametrize("name", ["missing.js", "scripts", "..%2Froutes.py"])
def test_only_the_assets_are_served(service_url, name):
    assert httpx.get(f"{service_url}/assets/{name}").status_code == 404


def test_the_api_page_needs_no_other_origin(visit):
    page = visit()

    page.get_by_role("link", name="API", exact=True).click()
    page.wait_for_url("**/docs")

    expect(page.get_by_text("/v1/streams/{id}/estimate").first).to_be_visible()

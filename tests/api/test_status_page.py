import asyncio
import os

import pytest
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

from nudge_scheduler.children import free_port
from nudge_scheduler.units import format_duration
from tests.support.programs import program


@pytest.fixture
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync" + " no-sandbox" * (os.geteuid() == 0)
    for flag in flags.split():
        options.add_argument(f"--{flag}")
    service = webdriver.ChromeService(program("chromedriver"), port=free_port())
    with webdriver.Chrome(options, service) as driver:
        yield driver


def see(browser, element, text):
    WebDriverWait(browser, 30, 0.05).until(
        lambda _: text in browser.find_element("id", element).text
    )


async def test_the_page_takes_a_token_and_shows_live_figures_as_text(
    serve_process, timed_backend, browser
):
    backend = f"{timed_backend()}/<b>bold</b>"
    nudge = await serve_process("--backend", backend, "--api-token=sesame")
    nudge.api.headers["Authorization"] = "Bearer sesame"
    browser.get(nudge.api_url)
    see(browser, "state", "A token is needed")
    for token, state in (("wrong", "refused"), ("sesame", "Live")):
        browser.find_element("id", "token").clear()
        browser.find_element("id", "token").send_keys(token + "\n")
        see(browser, "state", state)
    see(browser, "sample", "No request")
    see(browser, "backends", backend)

    await asyncio.gather(*(nudge.proxy.get("/?work=5ms") for _ in range(20)))
    see(browser, "sample", "The last 20 answered")
    see(browser, "tiles", format_duration((await nudge.status())["recent"]["fcfs"]["p99"]))
    assert len(browser.find_elements("css selector", "#tail polyline")) == 2
    loaded = browser.execute_script(
        "return performance.getEntriesByType('resource').map(r => r.name)"
    )
    assert all(url.startswith(nudge.api_url) for url in loaded)

    nudge.process.kill()
    see(browser, "state", "No status")


async def test_a_stored_result_cannot_run_as_a_page(serve, backend, browser):
    nudge = await serve()
    page = b"<p id=mark>inert</p><script>mark.textContent = 'ran'</script>"
    backend.respond = lambda call: call.answer(body=page, content_type="text/html")
    await asyncio.to_thread(
        browser.get, f"{nudge.api_url}/v1/jobs/{await nudge.submit('/')}/result?wait=30"
    )
    assert browser.find_element("id", "mark").text == "inert"


async def test_the_docs_need_no_other_host(serve_process, backend, browser):
    nudge = await serve_process("--backend", backend.url, "--api-token=sesame")
    browser.get(f"{nudge.api_url}/docs")
    see(browser, "swagger-ui", "/v1/jobs/{id}/result")
    loaded = browser.execute_script(
        "return performance.getEntriesByType('resource').map(r => r.name)"
    )
    assert all(url.startswith(nudge.api_url) for url in loaded)

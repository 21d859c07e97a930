import asyncio

import pytest
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.wait import WebDriverWait

from nudge_scheduler.backends.names import Answer
from nudge_scheduler.dispatch.record import OK, RequestRecord
from nudge_scheduler.learning.capacity.fit import Fit
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.learning.sizes.estimator import Prediction
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.classes import UNKNOWN
from nudge_scheduler.policy.machine import Speed
from nudge_scheduler.telemetry.effect.prediction import Column
from nudge_scheduler.units import format_duration
from tests.support.client import eventually

pytestmark = pytest.mark.slow


def see(browser, element, text):
    WebDriverWait(browser, 30, 0.05).until(
        lambda _: text in browser.find_element("id", element).text
    )


def press(browser, selector):
    """Press a button by its key. A click aims at a point, from which a refresh may move it."""
    browser.find_element("css selector", selector).send_keys(Keys.ENTER)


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
    see(browser, "mode", "under the same limit, not with no proxy")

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


async def test_under_auto_the_page_shows_a_loss_to_no_proxy_or_why_it_cannot_compare(
    serve, browser
):
    nudge = await serve(slots="auto")
    screen = {"width": 360, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    await asyncio.to_thread(browser.get, nudge.api_url)

    async def shows(element, text):
        await asyncio.to_thread(see, browser, element, text)

    await shows("baseline", "is still being learned")
    controller = nudge.scheduler.core.controller
    [machine] = controller.planner.in_pool.values()
    machine.fit = Fit(BackendModel(Speed(2)), believed=True)
    await shows("baseline", "No request has been replayed yet")
    prediction = nudge.scheduler.core._monitor._shadows.prediction
    await eventually(lambda: prediction._columns)
    for _ in range(400):
        record = RequestRecord(Features("GET", "/"), Prediction(UNKNOWN), outcome=OK)
        record.started, record.ended = 0.0, 2.0
        prediction.arrived(record)
        prediction.note(Column.FCFS, record, 4.0)
        prediction.note(Column.DIRECT, record, 1.0)
    await shows("baseline", "enforcing makes the mean response time 100% longer")
    await shows("summary", "Better off? Probably not.")
    await shows("direct", "p99 2 s 1 s +100.0%")
    await shows("tiles", "1 s estimated with no proxy")
    assert "p99.9" not in browser.find_element("id", "direct").text
    await shows("policy-heading", "(policy): auto")
    await shows("backends", "It shares about 2 cores")
    assert browser.execute_script("return document.querySelectorAll('#effect .worse').length") == 3
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360

    machine.failures.limit = 4
    await shows("baseline", "rejects requests when it is full")
    assert not browser.find_element("id", "direct").is_displayed()
    assert not browser.find_element("id", "tiles").text
    await shows("secondary", "This is not your gain")


async def test_a_sudden_backlog_turns_the_page_red_and_its_end_turns_it_back(
    serve_process, backend, browser
):
    """A long healthy history must not hide 262 waiting requests."""
    nudge = await serve_process("--backend", backend.url)
    for _ in range(500):
        await nudge.proxy.get("/quick")
    browser.get(nudge.api_url)
    see(browser, "headline", "Healthy")

    await nudge.get("/hold")
    holder = await backend.held()
    for _ in range(262):
        await nudge.get("/quick")
    await nudge.depth_becomes(262)
    banner = browser.find_element("id", "state")
    WebDriverWait(browser, 30, 0.05).until(lambda _: banner.get_attribute("class") == "critical")
    assert banner.value_of_css_property("background-color") == "rgba(196, 40, 27, 1)"
    see(browser, "problems", "262 requests are waiting, the oldest for")
    see(browser, "problems", "The backend has finished nothing for")
    see(browser, "now", "262")
    assert (await nudge.metrics())["nudge_state"] == 2

    holder.respond()
    await asyncio.to_thread(see, browser, "headline", "Healthy")
    see(browser, "slowest", "GET /hold")
    assert any(bar.size["height"] for bar in browser.find_elements("css selector", "rect.waiting"))


async def test_a_stored_result_cannot_run_as_a_page(serve, backend, browser):
    nudge = await serve()
    page = b"<p id=mark>inert</p><script>mark.textContent = 'ran'</script>"
    backend.handler = lambda call: call.respond(body=page, content_type="text/html")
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


@pytest.mark.parametrize("width", [360, 1280])
async def test_advice_and_what_holds_a_slot_fit_the_screen(serve_process, backend, browser, width):
    nudge = await serve_process("--backend", backend.url)
    await nudge.get("/hold/a-rather-long-name-for-a-stream/of/events?key=s3cret")
    (await backend.held()).send(b"HTTP/1.1 200 OK\r\n\r\n")
    await nudge.enqueue("/<b>")
    screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get(nudge.api_url)
    see(browser, "running", "GET /hold/a-rather-long-name-for-a-stream/of/events")
    see(browser, "advice", "has held a slot")
    auto, bypass = (code.text for code in browser.find_elements("css selector", "#advice code"))
    assert (auto, bypass.startswith("--bypass 'GET /")) == ("--slots auto", True)
    assert "s3cret" not in browser.page_source
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    nudge.process.kill()


async def test_a_page_can_read_a_rejection_even_after_a_preflight(
    serve_process, backends, backend, browser
):
    site = await backends()
    site.handler = lambda call: call.respond(content_type="text/html")
    nudge = await serve_process(
        "--backend", backend.url, "--max-queue=0", "--cors-origin", site.url
    )
    await nudge.get("/hold")
    await backend.held()
    await asyncio.to_thread(browser.get, site.url)
    script = """const [url, done] = arguments;
        fetch(url, {method: "PUT", headers: {Authorization: "x"}, credentials: "include"}).then(
            (answer) => done([answer.status, answer.headers.has("Retry-After")]), done)"""
    assert browser.execute_async_script(script, nudge.proxy_url) == [429, True]
    nudge.process.kill()


async def test_the_page_shows_a_pause_and_cancels_a_job(serve_process, backend, browser):
    nudge = await serve_process("--backend", backend.url, "--respond-async")
    await nudge.api.post("/v1/pause")
    await nudge.get("/<b>?key=s3cret", headers=["Prefer: respond-async"])
    browser.get(nudge.api_url)
    see(browser, "state", "Paused")
    see(browser, "jobs", "GET /<b>")
    see(browser, "jobs", "queued, 0 ahead")
    press(browser, "#jobs button")
    press(browser, "#job-cancel")
    see(browser, "jobs", "cancelled")
    assert "s3cret" not in browser.page_source


async def test_the_page_says_when_a_name_has_no_addresses(serve, browser, monkeypatch):
    monkeypatch.setattr("nudge_scheduler.backends.names.resolve", lambda host: Answer([]))
    nudge = await serve(backend="dns+http://pool.test:9000", slots="auto")
    await asyncio.to_thread(browser.get, nudge.api_url)
    await asyncio.to_thread(see, browser, "state", "There is no backend")
    await asyncio.to_thread(see, browser, "backends", "The name has no addresses")

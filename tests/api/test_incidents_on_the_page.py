"""What the status page says in incidents, and how it behaves in a reader's hands."""

import asyncio
import contextlib
import re
import signal

import httpx
import pytest

from nudge_scheduler.children import LOADGEN, free_port
from tests.api.test_status_page import see

pytestmark = pytest.mark.slow

OBSERVE, AUTO, FIXED = ("--slots=auto", "--mode=observe"), ("--slots=auto",), ("--slots=1",)


async def shows(browser, element, *texts):
    for text in texts:
        await asyncio.to_thread(see, browser, element, text)


def text_of(browser, element):
    return browser.find_element("id", element).text


@contextlib.asynccontextmanager
async def traffic(nudge, *streams, timeout=60):
    """Send each (path, requests a second, headers) until the block ends, whatever is answered."""
    requests = set()

    async def ask(path, headers):
        connection = await nudge.get(path, headers=headers)
        with contextlib.closing(connection), contextlib.suppress(TimeoutError):
            await asyncio.wait_for(connection.reader.read(1), timeout)

    async def send(path, rate, headers):
        while True:
            requests.add(asyncio.create_task(ask(path, headers)))
            await asyncio.sleep(1 / rate)

    senders = [asyncio.create_task(send(*each)) for each in streams]
    try:
        yield senders
    finally:
        for task in (*senders, *requests):
            task.cancel()
        await asyncio.gather(*senders, *requests, return_exceptions=True)


@pytest.mark.parametrize(
    ("store", "flags"),
    [("standalone", OBSERVE), ("redis", FIXED), ("redis", AUTO)],
    indirect=["store"],
)
async def test_an_overload_names_the_route_and_caller_that_bring_the_work(
    serve_process, timed_backend, browser, store, flags
):
    backend = timed_backend("--burn", "--slots=1")
    nudge = await serve_process(
        "--backend", backend, f"--store={store}", "--tenant=header:X-Key", *flags
    )
    await asyncio.to_thread(browser.get, nudge.api_url)
    search = "/search?work=20ms", 12, ["X-Key: s3cret-of-many"]
    report = "/report?work=400ms", 5.5, ["X-Key: s3cret-of-one"]
    for path, _, headers in (search, report) * 3:
        await (await nudge.get(path, headers=headers)).status()
    heaviest = (await nudge.status())["tenants"][0]["name"]
    async with traffic(nudge, search, report) as senders:
        await shows(browser, "advice", "More work arrives than can be done")
        await shows(browser, "headline", "Something is wrong now")
        await shows(
            browser, "problems", "work is GET /report.", f"from tenant {heaviest}", "Add backend"
        )
        load = (await nudge.status())["latest_load"]
        assert load > 1.5 if flags is FIXED else load is None or load > 1.2
        assert "s3cret" not in browser.page_source
        for sender in senders:
            sender.cancel()
        await shows(browser, "problems", "No lasting overload")
        assert "capacity" not in text_of(browser, "problems")
    nudge.process.kill()


@pytest.mark.parametrize(
    ("store", "flags"), [("standalone", FIXED), ("redis", OBSERVE)], indirect=["store"]
)
async def test_clients_that_give_up_are_critical(
    serve_process, timed_backend, browser, store, flags
):
    backend = timed_backend("--burn", "--slots=1")
    nudge = await serve_process("--backend", backend, f"--store={store}", *flags)
    await asyncio.to_thread(browser.get, nudge.api_url)
    async with traffic(nudge, ("/?work=600ms", 3, []), timeout=0.5):
        await shows(browser, "problems", "clients gave up before a response")
        assert text_of(browser, "headline") == "Something is wrong now"
    nudge.process.kill()


@pytest.mark.parametrize(
    ("store", "flags"), [("standalone", AUTO), ("redis", FIXED)], indirect=["store"]
)
async def test_a_backend_that_hangs_with_three_clients(
    serve_process, children, browser, store, flags
):
    backend = children(*LOADGEN, "backend", "--listen=127.0.0.1:0", "--burn")
    nudge = await serve_process("--backend", backend.backend_url(), f"--store={store}", *flags)
    for _ in range(10):
        await nudge.proxy.get("/page?work=10ms")
    browser.get(nudge.api_url)
    await shows(browser, "headline", "Healthy")
    backend.process.send_signal(signal.SIGSTOP)
    try:
        for _ in range(3):
            await nudge.get("/page?work=10ms")
        await shows(browser, "problems", "had no response", "The backend has finished nothing")
        assert text_of(browser, "headline") == "Something is wrong now"
    finally:
        backend.process.send_signal(signal.SIGCONT)
    await shows(browser, "headline", "Healthy")


async def test_before_any_request_the_page_has_the_address_and_the_missing_backend(
    serve_process, backends, browser, store
):
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    nudge = await serve_process("--backend", url, f"--store={store}")
    browser.get(nudge.api_url)
    await shows(browser, "first-steps", f"Send requests to {nudge.proxy_url}")
    await shows(browser, "problems", f"{url} could not be reached (Connection refused)")
    assert (await nudge.metrics())[f"nudge_backend_up{{{url}}}"] == 0

    await backends(port=port)
    await shows(browser, "headline", "Healthy")
    assert (await nudge.proxy.get("/")).status_code == httpx.codes.OK
    await shows(browser, "outcomes", "answered 1")
    assert not browser.find_element("id", "first-steps").is_displayed()


async def test_a_curly_token_a_selection_and_a_lost_scheduler(
    serve_process, timed_backend, browser
):
    nudge = await serve_process("--backend", timed_backend(), "--api-token=sesame")
    browser.get(nudge.api_url)
    see(browser, "state", "A token is needed")
    browser.find_element("id", "token").send_keys("\u201csesame\u201d\n")
    see(browser, "state", "curly quote")
    browser.refresh()
    see(browser, "state", "curly quote")
    browser.find_element("id", "token").send_keys("sesame\n")
    see(browser, "state", "Live")

    await nudge.proxy.get("/first")
    see(browser, "slowest", "GET /first")
    answered = 1
    for element in ("connection", "now", "slowest", "sample", "backends"):
        browser.execute_script(
            "getSelection().selectAllChildren(arguments[0])", browser.find_element("id", element)
        )
        selected = browser.execute_script("return String(getSelection())")
        await nudge.proxy.get("/first?work=20ms")
        see(browser, "outcomes", f"answered {(answered := answered + 1)}")
        assert selected
        assert browser.execute_script("return String(getSelection())") == selected
    see(browser, "sample", f"The last {answered} answered")

    nudge.process.kill()
    see(browser, "headline", "No status: the scheduler does not answer")
    assert re.search(r"last updated at .*\d\d:\d\d:\d\d", text_of(browser, "connection"))


_BROKEN_WORDS = """
const broken = [], range = new Range();
for (const table of document.querySelectorAll("table")) {
  const texts = document.createTreeWalker(table, NodeFilter.SHOW_TEXT);
  while (texts.nextNode()) {
    for (const word of texts.currentNode.data.matchAll(/[\\w.:]+/g)) {
      range.setStart(texts.currentNode, word.index);
      range.setEnd(texts.currentNode, word.index + word[0].length);
      if (range.getClientRects().length > 1) broken.push(word[0]);
    }
  }
}
return broken;"""
_FIVE_COLUMNS = """
const done = arguments[0];
import("./static/dom.js").then(({ fillTable }) => done(fillTable(
  "waiting", ["request", "caller", "waiting for", "expected", "why"],
  [["POST /api/v1/customers/{id}/invoices", "192.168.100.200", "12.3 s", "450 ms",
    "all slots are in use"]])));"""


async def test_on_a_phone_no_table_breaks_inside_a_word(serve_process, timed_backend, browser):
    nudge = await serve_process("--backend", timed_backend(), "--slots=auto")
    for _ in range(12):
        await nudge.proxy.get("/api/v1/organisations/17/subscriptions?work=5ms")
    await nudge.api.post("/v1/jobs", json={"path": "/api/v1/reports/quarterly"})
    screen = {"width": 360, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get(nudge.api_url)
    see(browser, "slowest", "subscriptions")
    see(browser, "jobs", "quarterly")
    browser.execute_async_script(_FIVE_COLUMNS)
    assert browser.execute_script(_BROKEN_WORDS) == []
    assert browser.execute_script("return document.documentElement.scrollWidth") <= 360
    cards = browser.find_elements("css selector", "section")
    assert all(c.get_property("scrollWidth") <= c.get_property("clientWidth") for c in cards)

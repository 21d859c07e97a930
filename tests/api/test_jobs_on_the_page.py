import asyncio
from datetime import datetime
from time import time

import pytest

from nudge_scheduler.http.body import Body
from nudge_scheduler.jobs.model import Job, JobRequest, State, new_id
from tests.api.test_status_page import press, see

pytestmark = pytest.mark.slow


@pytest.fixture
def page(browser):
    class Page:
        """Drives the browser from a thread, since the scheduler runs in the test's event loop."""

        async def open(self, url):
            await asyncio.to_thread(browser.get, url)

        async def see(self, element, text):
            await asyncio.to_thread(see, browser, element, text)

        async def press(self, selector):
            await asyncio.to_thread(press, browser, selector)

        async def type(self, selector, text):
            field = await asyncio.to_thread(browser.find_element, "css selector", selector)
            await asyncio.to_thread(field.send_keys, text)

        async def rows(self):
            script = """return [...document.querySelectorAll("#jobs [data-id]")].map(
                (row) => [row.dataset.id, row.offsetTop])"""
            return await asyncio.to_thread(browser.execute_script, script)

    return Page()


async def fill(store, count):
    async def add(n):
        job = Job(new_id(), "POST", f"/mail/{n}", time(), 1)
        await store.add(job, JobRequest(job.path.encode(), b"", Body()))
        await store.save(
            job.becomes(State.CANCELLED if n % 50 else State.FAILED, finished_at=time())
        )

    for first in range(0, count, 500):
        await asyncio.gather(*map(add, range(first, first + 500)))


async def test_a_failed_job_is_found_among_thousands_and_retried(serve, store, backend, page):
    broken = {"/report/7"}
    backend.handler = lambda call: call.respond(422 if call.target in broken else 200, b"<b>no</b>")
    nudge = await serve(store=store)
    await nudge.ended(job := await nudge.submit("/report/7"))
    await fill(nudge.scheduler.jobs.store, 5000)

    async def keep_submitting():
        while not done.is_set():
            await nudge.submit("/report/new")
            await asyncio.sleep(0.1)

    done = asyncio.Event()
    submitting = asyncio.create_task(keep_submitting())
    await page.open(nudge.api_url)
    await page.see("job-states", "failed\n101")
    await page.see("jobs", "POST")
    before = await page.rows()
    await page.see("jobs-note", "Refresh to see newer jobs")
    assert await page.rows() == before

    await page.press('#job-states [value="failed"]')
    await page.see("jobs", "/mail/4950")
    await page.press("#jobs-older")
    await page.see("jobs", "/mail/3500")
    await page.type('#job-filters [name="path"]', "/report\n")
    await page.see("jobs", "/report/7")
    await page.press("#jobs button")
    await page.see("job-fields", job)
    await page.see("job-attempts", "answered 422")
    await page.press("#job-show-result")
    await page.see("job-result", "<b>no</b>")
    broken.clear()
    await page.press("#job-retry")
    await page.see("job-fields", "succeeded")
    await page.see("jobs", "succeeded")
    done.set()
    await submitting
    assert backend.targets.count("/report/7") == 2


async def test_a_later_day_is_named_and_a_running_job_may_finish(serve, backend, page):
    nudge = await serve(close_abandoned=True)
    delayed, running = await nudge.submit("/later", delay="48h"), await nudge.submit("/hold")
    await backend.held()
    await page.open(nudge.api_url)
    await page.see("jobs", "/later")
    await page.press(f'[data-id="{delayed}"] button')
    due = datetime.fromisoformat((await nudge.job(delayed))["run_at"]).astimezone()
    await page.see("job-fields", f"{due.day} {due:%b}")
    await page.press(f'[data-id="{running}"] button')
    await page.press("#job-cancel")
    await page.see("job-note", "the backend may still finish it")
    assert (await nudge.job(delayed))["state"] == "queued"

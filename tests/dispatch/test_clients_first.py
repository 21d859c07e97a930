"""A backlog of jobs neither stalls the site nor starves."""

import random

import numpy as np
import pytest

from nudge_scheduler.analytic import Choice
from nudge_scheduler.analytic.simulation.scheduler import SimulatedScheduler
from nudge_scheduler.clock import VirtualClock
from nudge_scheduler.control.simulated import ModelService
from nudge_scheduler.dispatch.record import RequestRecord
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.learning.sizes.estimator import SizeEstimator
from nudge_scheduler.learning.sizes.features import Features
from nudge_scheduler.policy.machine import Speed

JOB, SECONDS = 0.1, 60


def run(slots, page, load):
    """Return the clients' records and the jobs' share of two cores, with 5,000 jobs waiting."""
    clock, rng, estimator = VirtualClock(), random.Random(0), SizeEstimator()
    services, auto = {"backend": ModelService(clock, BackendModel(Speed(2)))}, slots == "auto"
    choice = Choice("auto" if auto else "nudge")
    scheduler = SimulatedScheduler(clock, services, estimator, choice, 256 if auto else 2, auto, 10)

    def submit(path, size, live):
        features = Features("GET", path, None, (0,))
        record = RequestRecord(features, estimator.read(features), live=live)
        scheduler.submit(record, (size * rng.uniform(0.8, 1.2), 1.0), lambda time: None)
        return record

    jobs, clients = [submit("/job", JOB, False) for _ in range(5000)], []
    while (now := clock.now() + rng.expovariate(2 * load / page)) < SECONDS:
        clock.advance_to(now)
        clients.append(submit("/page", page, True))
    late = sum((job.ended or 0) > SECONDS / 2 for job in jobs)
    return clients, late * JOB / (2 * SECONDS / 2)


@pytest.mark.slow
@pytest.mark.parametrize("page", [0.02, 0.1])
@pytest.mark.parametrize("slots", [2, "auto"])
def test_a_client_waits_for_less_than_a_job_and_jobs_keep_a_share(slots, page):
    clients, share = run(slots, page, load=0.3)
    assert np.median([each.wait for each in clients if each.ended]) < JOB
    assert share > 0.6
    assert run(slots, page, load=1.3)[1] >= 1 / 20


async def test_clients_pass_jobs_that_came_first(serve, backend, store):
    nudge = await serve(store=store)
    await nudge.api.post("/v1/pause")
    jobs = [await nudge.submit("/job") for _ in range(3)]
    await nudge.depth_becomes(3)
    await nudge.enqueue("/page")
    await nudge.api.post("/v1/resume")
    await nudge.ended(jobs[-1])
    assert backend.targets == ["/page", "/job", "/job", "/job"]


async def test_a_queue_full_of_jobs_lets_a_client_in_and_ahead(serve, backend, store):
    nudge = await serve(store=store, max_queue=3)
    await nudge.submit("/hold")
    held = await backend.held()
    jobs = [await nudge.submit("/job") for _ in range(3)]
    await nudge.depth_becomes(3)
    assert (await nudge.api.post("/v1/jobs", json={"path": "/"})).status_code == 429
    pages = [await nudge.enqueue("/page") for _ in range(3)]
    assert await (await nudge.get("/page")).status() == 429
    held.respond()
    assert [await page.status() for page in pages] == [200] * 3
    await nudge.ended(jobs[-1])
    assert backend.targets[1] == "/page"

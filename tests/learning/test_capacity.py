"""`--slots auto` in the simulator, which runs the server's own controller."""

import math
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from loadgen import mixes
from loadgen.studies import slots as study
from nudge_scheduler.analytic import Choice, InputError, Trace, Workload, simulate
from nudge_scheduler.analytic.simulation.estimates import Jobs
from nudge_scheduler.analytic.simulation.server import MACHINE, Baseline, Server, Setup, no_proxy
from nudge_scheduler.learning.capacity.fit import Fit
from nudge_scheduler.learning.capacity.machine_state import MachineState
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.learning.capacity.planner import Member, QueueState, SlotPlanner
from nudge_scheduler.learning.capacity.samples import Result, Sample
from nudge_scheduler.learning.controller import Controller, Objective
from nudge_scheduler.policy.machine import Speed

FIXTURES = Path(__file__).parents[1] / "fixtures"


def traffic(busy_cores, count, seed=0, start=0.0):
    """Return arrivals, sizes that vary widely, and estimates that are off by about 20%."""
    rng = np.random.default_rng(seed)
    sizes = 0.005 + rng.gamma(0.6, 0.075, count)
    arrivals = start + np.cumsum(rng.exponential(0.05 / busy_cores, count))
    return Jobs(arrivals, sizes, sizes * rng.lognormal(0, 0.2, count), np.zeros(count))


def server_for(backend, total=10**9, max_slots=256, client_timeout=math.inf):
    setup = Setup(max_slots, True, backend, client_timeout)
    return Server(Workload.poisson("exp", 0.5), Choice("auto"), total, False, setup)


def learned(server):
    return server.controller.planner.machine(MACHINE)


def slots_of(server):
    return server.controller.planner.plan.limits[MACHINE].slots


def cores_for_whole_requests(server):
    model = learned(server).fit.model
    return min(model.capacity / model.shares.get("", 1), learned(server).failures.limit)


def times_of(run, jobs):
    numbers, responses = run.feed(jobs)
    return responses[numbers.argsort()]


@pytest.mark.parametrize("cores", [1, 1.5, 2, 4, 16])
def test_the_cores_of_a_backend_that_time_shares_are_learned(cores):
    server = server_for(BackendModel(Speed(cores)))
    server.feed(traffic(0.85 * cores, 600 + 150 * int(cores)))
    assert learned(server).fit.model.speed.batching == 0
    assert cores_for_whole_requests(server) == approx(cores, rel=0.15)


def test_sizes_that_cannot_be_predicted_do_not_bias_the_number_of_cores():
    jobs, server = traffic(3.4, 3000), server_for(BackendModel(Speed(4)))
    server.feed(jobs._replace(estimates=np.full(3000, np.nan)))
    assert cores_for_whole_requests(server) == approx(4, rel=0.25)


@pytest.mark.parametrize(
    ("backend", "load", "words"),
    [
        (BackendModel(workers=3), 2.4, "works on 3 at a time"),
        (BackendModel(rejects_above=3), 2.4, "rejects requests beyond 3"),
        (BackendModel(Speed(1, 0.25)), 1.3, "batches requests"),
        (BackendModel(), 10, "has not been seen to slow"),
    ],
)
def test_each_kind_of_backend_is_recognised(backend, load, words):
    server = server_for(backend)
    server.feed(traffic(load, 1500))
    assert words in server.controller.planner.describe(MACHINE)


@pytest.mark.parametrize(("scale", "reason"), [(0.005, "quick"), (0.05, "slows")])
def test_a_backend_that_is_as_quick_as_the_scheduler_is_not_limited(scale, reason):
    """Requests of 0.25 ms, and of 2.5 ms, on one core."""
    arrivals, sizes, estimates, spreads = traffic(0.8, 12_000)
    server = server_for(BackendModel(Speed(1)))
    server.feed(Jobs(arrivals * scale, sizes * scale, estimates * scale, spreads))
    assert server.controller.planner.decisions[MACHINE].reason == reason


@pytest.mark.parametrize(("speed", "load"), [(Speed(1), 0.8), (Speed(1, 0.226), 1.2)])
@pytest.mark.parametrize("seed", range(4))
def test_a_network_delay_is_not_taken_for_batching(seed, speed, load):
    rng, delay = np.random.default_rng(seed), 0.0015
    arrivals, sizes = Workload.poisson("hyperexp:mean=10ms", load).jobs(1500, seed)
    backend = Baseline(no_proxy(Setup(1, backend=BackendModel(speed))), 1500)
    predicted = sizes * rng.lognormal(0, 0.2, 1500) + delay
    times = times_of(backend, Jobs(arrivals, sizes, sizes, 0 * sizes)) + rng.gamma(
        6, delay / 6, 1500
    )
    machine = MachineState()
    for start, time, size in sorted(
        zip(arrivals, times, predicted, strict=True), key=lambda r: r[0] + r[1]
    ):
        machine.add(Sample(start, start + time, size, Result.SERVED, "/"))
        if machine.due:
            list(machine.refit(BackendModel()))
    assert (machine.fit.believed, bool(machine.fit.model.speed.batching)) == (
        True,
        bool(speed.batching),
    )


def test_the_backend_of_the_demo_is_never_taken_for_one_that_batches():
    """These samples were recorded live, with about 1.5 ms on the network for each request."""
    machine, batches = MachineState(), []
    for start, end, predicted in np.loadtxt(FIXTURES / "demo-samples.csv.gz", delimiter=","):
        machine.add(Sample(start, end, predicted, Result.SERVED, "/"))
        if machine.due:
            list(machine.refit(BackendModel()))
            batches.append(machine.fit.model.speed.batching)
    assert machine.fit.believed
    assert not any(batches)


@pytest.mark.parametrize(
    ("before", "after", "capacity"),
    [
        (BackendModel(Speed(2)), BackendModel(Speed(8)), 8),
        (BackendModel(Speed(4)), BackendModel(Speed(2)), 2),
        (BackendModel(workers=2), BackendModel(workers=6), 6),
        (BackendModel(rejects_above=2), BackendModel(rejects_above=5), 5),
        (BackendModel(rejects_above=5), BackendModel(rejects_above=2), 2),
    ],
)
def test_a_change_in_capacity_is_followed(before, after, capacity):
    server = server_for(before)
    first = traffic(0.8 * min(before.speed.cores, before.workers, before.rejects_above), 1500)
    server.feed(first)
    server.service.change(after)
    server.feed(traffic(0.85 * capacity, 4000, seed=1, start=first.arrivals[-1]))
    assert cores_for_whole_requests(server) == approx(capacity, rel=0.15)


@pytest.mark.parametrize("slowdown", [15, 40])
@pytest.mark.parametrize("seed", range(3))
def test_slow_spells_at_a_backend_that_waits_on_io_are_not_taken_for_time_sharing(seed, slowdown):
    rng = np.random.default_rng(seed)
    sizes = rng.lognormal(-2, 0.5, 2400) * np.where(np.arange(2400) // 400 % 3 == 1, slowdown, 1)
    jobs = traffic(1, 2400, seed)._replace(sizes=sizes, estimates=np.full(2400, np.nan))
    assert times_of(server_for(BackendModel(), 2400), jobs).mean() < 1.1 * sizes.mean()


def test_a_limit_is_lifted_when_a_backend_that_time_shared_begins_to_wait_on_something_else():
    server, first = server_for(BackendModel(Speed(2)), total=1600), traffic(1.6, 1000)
    server.feed(first)
    assert slots_of(server) <= 3
    server.service.change(BackendModel())
    later = traffic(1.6, 600, seed=1, start=first.arrivals[-1])
    times = times_of(server, later._replace(sizes=later.sizes + 1))
    assert np.median(times[-300:]) < 1.2


def test_rejections_that_do_not_depend_on_concurrency_set_no_limit():
    server, rng = server_for(BackendModel()), np.random.default_rng(0)
    serve = server.service.serve

    def with_a_quota(need, respond):
        serve(need, lambda status: respond(429 if rng.random() < 0.2 else status))

    server.service.serve = with_a_quota
    server.feed(traffic(5, 3000))
    assert learned(server).failures.limit == math.inf


@pytest.mark.parametrize("backend", [BackendModel(), BackendModel(Speed(2))])
def test_max_slots_is_never_exceeded(backend):
    server = server_for(backend, max_slots=3)
    server.feed(traffic(1.9, 1000))
    assert server.service.peak == 3


def test_a_large_request_does_not_starve_under_a_stream_of_small_ones():
    jobs = traffic(0.9, 4000)
    jobs.sizes[1000] = jobs.estimates[1000] = 3.0
    backend = BackendModel(Speed(1))
    ours = times_of(server_for(backend, 4000), jobs)
    direct = times_of(Baseline(no_proxy(Setup(1, backend=backend)), 4000), jobs)
    assert ours[1000] < 1.5 * direct[1000]


def test_under_overload_about_as_many_are_answered_as_under_the_right_number():
    jobs, backend = traffic(4, 5000), BackendModel(Speed(2))
    numeric = Server(
        Workload.poisson("exp", 0.5), Choice("auto"), 5000, False, Setup(2, False, backend, 2.0)
    )
    ours, best = (
        np.isfinite(times_of(run, jobs)).sum()
        for run in (server_for(backend, 5000, client_timeout=2.0), numeric)
    )
    assert ours >= 0.9 * best


@pytest.mark.parametrize(("cores", "seed"), [(2, 4), (4, 0), (8, 5)])
def test_an_overload_from_a_cold_start_is_survived_with_sizes_that_cannot_be_predicted(cores, seed):
    """At twice the capacity about half can be answered, and with no proxy under a fifth are."""
    arrivals, sizes = Workload.poisson("hyperexp:mean=40ms", 2, cores).jobs(1000 * cores, seed)
    jobs = Jobs(arrivals, sizes, np.full(len(sizes), np.nan), np.zeros(len(sizes)))
    server = server_for(BackendModel(Speed(cores)), len(sizes), client_timeout=0.6)
    assert np.isfinite(times_of(server, jobs)).mean() > 0.38


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "cores", "seed"), [("hyperexp", 1, 0), ("hyperexp", 2, 0), ("uniform", 2, 2)]
)
def test_an_overload_from_a_cold_start_is_limited_soon_and_stays_limited(sizes, cores, seed):
    """In these runs the first estimate of the cores is far off, or the evidence comes late."""
    arrivals, sizes = Workload.poisson(f"{sizes}:mean=40ms", 2, cores).jobs(1500 * cores, seed)
    jobs = Jobs(arrivals, sizes, np.full(len(sizes), np.nan), np.zeros(len(sizes)))
    setup = Setup(cores, False, BackendModel(Speed(cores)), 0.6)
    numeric = Server(Workload.poisson("exp", 0.5), Choice("auto"), len(sizes), False, setup)
    auto = server_for(setup.backend, len(sizes), client_timeout=0.6)
    ours, best = (np.isfinite(times_of(run, jobs)).sum() for run in (auto, numeric))
    assert ours > 0.8 * best


def test_while_clients_time_out_a_limit_that_has_become_too_low_is_lifted():
    server, first = server_for(BackendModel(Speed(2)), client_timeout=2.0), traffic(4, 2000)
    server.feed(first)
    server.service.change(BackendModel())
    later = traffic(4, 4000, seed=1, start=first.arrivals[-1])
    answered = np.isfinite(times_of(server, later._replace(sizes=later.sizes + 1)))
    assert np.mean(answered[-500:]) > 0.95


@pytest.mark.parametrize(
    ("sizes", "load", "cores", "timeout", "share"),
    [("uniform", 0.9, 4, 0.25, 0.4), ("hyperexp", 0.8, 2, 0.6, 1.02)],
)
def test_clients_that_time_out_below_capacity_get_a_limit_only_if_it_helps(
    sizes, load, cores, timeout, share
):
    arrivals, sizes = Workload.poisson(f"{sizes}:mean=50ms", load, cores).jobs(5000, 0)
    jobs = Jobs(arrivals, sizes, np.full(5000, np.nan), np.zeros(5000))
    backend = BackendModel(Speed(cores))
    direct = Baseline(no_proxy(Setup(1, backend=backend, client_timeout=timeout)), 5000)
    missed, missed_with_no_proxy = (
        np.isinf(times_of(run, jobs)).mean()
        for run in (server_for(backend, 5000, client_timeout=timeout), direct)
    )
    assert missed < share * missed_with_no_proxy


def test_the_limits_are_lifted_for_a_while_if_we_are_losing_to_no_proxy():
    server = server_for(BackendModel(Speed(1)))
    server.feed(traffic(0.8, 1000))
    controller = server.controller

    def limit_after(count, ours):
        for _ in range(count):
            controller.recent_direct.add(ours, 1.0)
        controller.review(1000.0, 1, math.inf)
        controller.govern(1000.0, {MACHINE: []}, 0, 0)
        return slots_of(server)

    assert limit_after(0, 1.0) <= 2
    assert limit_after(3000, 2.0) == 256
    assert "lifted" in controller.explain()
    assert limit_after(14_000, 1.0) <= 2


def test_what_was_learned_survives_a_checkpoint():
    server = server_for(BackendModel(Speed(2)))
    server.feed(traffic(1.6, 1000))
    restored = Controller(Choice("auto"), Objective())
    restored.learn_slots(256)
    restored.restore(server.controller.dump(100.0))
    restored.govern(0.0, {MACHINE: []}, 0, 0)
    restored.review(0.0, 2, math.inf)
    assert restored.planner.machine(MACHINE).fit.model == learned(server).fit.model
    assert restored.policy.slot_plan.passing


def test_a_policy_that_was_given_lets_nobody_run_beside_others():
    workload = Workload.poisson("hyperexp:mean=50ms", 0.8, 2)
    result = simulate(workload, Choice("fcfs"), jobs=3000, cores=2, slots="auto")
    assert result.settings.name == "fcfs"
    assert not result.settings.slot_plan.passing


def test_no_proxy_is_processor_sharing():
    """Its mean response time is the mean size over the idle share, whatever the distribution."""
    result = simulate(Workload.poisson("uniform", 0.5), Choice("fcfs"), jobs=30_000, cores=1)
    assert result.direct("mean").value == approx(2, rel=0.05)


def test_auto_slots_need_cores():
    with pytest.raises(InputError, match="needs --cores"):
        simulate(Workload.poisson("exp", 0.5), Choice("auto"), slots="auto")


@pytest.mark.slow
@pytest.mark.parametrize(("cores", "mean", "p99"), [(1, 0.78, 0.92), (4, 0.95, 1.0)])
def test_it_beats_no_proxy_on_the_recordings_from_a_cold_start(cores, mean, p99):
    ratios = study.geometric_mean([study.to_no_proxy(w, 5000) for w in study.recordings(cores)])
    assert (ratios[[0, 3]] <= [mean, p99]).all()


@pytest.mark.slow
def test_it_beats_no_proxy_where_a_few_requests_are_very_large():
    ratios = study.to_no_proxy(mixes.two_routes(0.005, 200, 2, 15_000), 15_000)
    assert (ratios[[0, 3]] <= [0.88, 0.9]).all()


@pytest.mark.slow
def test_it_stays_out_of_the_way_where_rare_large_requests_cannot_be_predicted():
    trace = mixes.two_routes(0.005, 200, 2, 15_000).trace
    workload = Workload.replay(Trace(trace.arrivals, trace.sizes), 0.8, 2)
    assert study.to_no_proxy(workload, 15_000).max() <= 1.1


@pytest.mark.slow
@pytest.mark.parametrize("kind", study.KINDS)
def test_other_kinds_of_backend_do_about_as_well_as_under_the_best_number(kind):
    load = study.KINDS[kind][1]
    workload = next(study.recordings(math.ceil(load), load / math.ceil(load)))
    ratios, rejected = study.to_best_number(kind, workload, 5000)
    assert ratios.max() <= 1.15
    assert rejected <= 0.005


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "load", "cores"),
    [
        ("mixed_uniform", 0.95, 2),
        ("hyperexponential", 0.95, 2),
        ("inverse_gaussian", 0.8, 2),
        ("triangular", 0.8, 4),
        ("beta", 0.8, 4),  # Here the estimate of the cores falls to 3.4 by chance.
    ],
)
def test_a_busy_backend_with_unpredictable_sizes_is_no_worse_off(sizes, load, cores):
    workload = Workload.poisson(f"{sizes}:mean=50ms", load, cores)
    assert study.to_no_proxy(workload, 10_000, "random").max() <= 1.1


@pytest.mark.slow
def test_a_backend_that_queues_is_recognised_even_during_an_early_rush():
    each = [study.to_best_number("queues, 1 worker", w, 10_000)[0] for w in study.recordings(1)]
    assert study.geometric_mean(each).max() <= 1.15


def test_a_limit_never_leaves_one_of_our_workers_idle_beside_a_free_core():
    planner = SlotPlanner(max_slots=256)
    planner.set_members({"workers": Member(least_slots=2)})
    planner.machine("workers").fit = Fit(believed=True)
    planner.review(0, {"workers": []}, QueueState())
    assert planner.plan.limits["workers"].slots == 2

import math

import numpy as np
import pytest
from pytest import approx

from nudge_scheduler.analytic import Empirical, Queue, Thresholds, distribution
from nudge_scheduler.analytic.analysis import computed_point
from nudge_scheduler.analytic.families import PAPER
from nudge_scheduler.analytic.theory.guarantee import Guarantee
from nudge_scheduler.analytic.theory.inversion import Lattice
from tests.analytic.reference import ASYMPTOTICS, TABLE_1, TAILS

# The x1 that the paper's Table 1 ticks, in both its "Asym." and its "Stoc." column.
TICKED = {
    "exponential": {0.5, 1},
    "hyperexponential": {0.5, 1, 2, 4, 8},
    "bounded_lomax": {0.5, 1},
    "uniform": {0.1, 0.2},
    "beta": {0.1, 0.2},
}
ONE = Thresholds(1, 1)
trapezoid = getattr(np, "trapezoid", None) or np.trapz  # its name before numpy 2


def queue(spec, load):
    return Queue(distribution(spec), load)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "x1", "asym_tir"), TABLE_1)
def test_table_1(name, x1, asym_tir):
    model, thresholds = queue(name, 0.4), Thresholds(x1, x1)
    assert model.asym_tir(thresholds) == approx(asym_tir, rel=1e-4)
    assert (asym_tir > 0) == (x1 in TICKED[name])
    assert Guarantee(model).improves_everywhere(thresholds) == (x1 in TICKED[name])


@pytest.mark.parametrize("unit", [1, 1e-6, 3600])
@pytest.mark.parametrize(("name", "load", "theta", "at_mean", "at_fifth", "_"), ASYMPTOTICS)
def test_asymptotics_in_any_unit(unit, name, load, theta, at_mean, at_fifth, _):
    model = queue(f"{name}:mean={unit}", load)
    assert model.theta * unit == approx(theta, rel=1e-4)
    assert model.asym_tir(Thresholds(unit, unit)) == approx(at_mean, rel=1e-4)
    assert model.asym_tir(Thresholds(unit / 5, unit / 5)) == approx(at_fifth, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "load", "t", "fcfs", "nudge"), TAILS)
def test_tails(name, load, t, fcfs, nudge):
    point = computed_point(queue(name, load), ONE, t)
    assert (point.fcfs, point.nudge) == approx((fcfs, nudge), rel=1e-4, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.01, 0.5, 0.999])
@pytest.mark.parametrize("depth", [0.01, 1, 30, 500])
def test_the_mm1_tail_keeps_its_digits(load, depth):
    point = computed_point(queue("exp", load), ONE, depth / (1 - load))
    assert point.fcfs == approx(math.exp(-depth), rel=1e-4, abs=0)


@pytest.mark.parametrize("t", [0.999, 1, 1.5, 2, 3])
def test_the_md1_tail_is_right_at_its_jump_and_kinks(t):
    wait = t - 1
    terms = (
        (0.5 * (k - wait)) ** k / math.factorial(k) * math.exp(0.5 * (wait - k))
        for k in range(math.floor(wait) + 1)
    )
    assert computed_point(queue("det", 0.5), ONE, t).fcfs == approx(1 - 0.5 * sum(terms), rel=1e-4)


def papers_transforms(s, rate):
    """As the paper prints them, for exponential sizes and x1 = x2 = 1."""

    def size(s):
        return 1 / (1 + s)

    def wait(s):
        return (1 - rate) * s / (s - rate + rate * size(s))

    p_small, p_large = 1 - math.exp(-1), math.exp(-1)
    small, large = (1 - np.exp(-1 - s)) / (1 + s) / p_small, np.exp(-s) / (1 + s)
    odd = (1 - rate) * (rate / size(rate) - s / size(s)) / (rate - s)
    change = large * (1 - small) * (wait(rate + s) - wait(s)) + small * (1 - large) * (
        wait(s) / size(s) - odd
    )
    return (
        wait(s) * size(s),
        wait(s) * size(s) + p_small * p_large * change,
        wait(s) * (1 + p_large * (1 - large) / size(s)) - p_large * (1 - large) * odd,
        (1 - p_small * (1 - small)) * wait(s) + p_small * (1 - small) * wait(rate + s),
    )


@pytest.mark.parametrize("s", [0.3, -0.2, 2 + 15j, 0.6 + 1e-6])
def test_the_transforms_are_the_papers(s):
    assert queue("exp", 0.6).transforms(ONE, s) == approx(papers_transforms(s, 0.6), rel=1e-7)


def test_the_transforms_at_their_removable_singularities():
    model = queue("exp", 0.6)
    assert model.transforms(ONE, 0) == approx((1, 1, 1, 1))
    assert model.transforms(ONE, 0.6) == approx(papers_transforms(0.6 + 1e-7, 0.6), rel=1e-6)


def test_inverted_tails_integrate_to_the_transforms_and_the_means():
    model, thresholds, s = queue("uniform", 0.7), Thresholds(0.5, 1, 1.8), 0.4
    tails = Lattice(model, 50).tails(thresholds)
    times = tails.fcfs.times
    shares = [tail.tilted * np.exp(-tail.tilt * times) for tail in tails]
    transforms = [1 - s * trapezoid(share * np.exp(-s * times), times) for share in shares]
    assert transforms == approx(model.transforms(thresholds, s)[:2], rel=1e-5)
    means = [trapezoid(share, times) for share in shares]
    assert means == approx(model.means(thresholds), rel=1e-5)
    assert tails.fcfs.tilted[-1] == approx(model.c_fcfs, rel=1e-4)
    assert tails.tir[-1] == approx(model.asym_tir(thresholds), rel=1e-4)


def test_g_is_flat_for_exponential_sizes_and_spans_its_ends_for_hyperexponential():
    assert Guarantee(queue("exp", 0.8)).g_range == approx((0.16, 0.16), rel=1e-4)
    model = queue("hyperexp", 0.4)
    assert Guarantee(model).g_range == approx((model.theta * model.wait_constant, 0.24), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", PAPER)
def test_the_construction_meets_the_theorem_and_the_theorem_holds(family):
    guarantee = Guarantee(Queue(family(), 0.8))
    thresholds = guarantee.construct()
    conditions = guarantee.conditions(thresholds)
    assert conditions.hold
    assert conditions.continuous_class_one == (family.__name__ != "inverse_gaussian")
    assert guarantee.improves_everywhere(thresholds)
    assert not guarantee.conditions(thresholds._replace(x3=math.inf)).hold


def test_samples_give_what_their_distribution_gives():
    sizes = (np.arange(100_000) + 0.5) / 50_000
    sampled, exact = Queue(Empirical(sizes), 0.8), queue("uniform", 0.8)
    assert sampled.theta == approx(exact.theta, rel=1e-6)
    assert computed_point(sampled, ONE, 9).nudge == approx(
        computed_point(exact, ONE, 9).nudge, rel=1e-5
    )


@pytest.mark.parametrize(
    ("spec", "load"), [("lognormal", 0.8), ("pareto", 0.8), ("inverse_gaussian", 0.3)]
)
def test_some_queues_have_no_theta(spec, load):
    assert queue(spec, load).theta is None


def test_an_infinite_variance_gives_an_infinite_mean():
    assert queue("pareto:shape=2", 0.5).means(ONE)[0] == math.inf
    assert queue("pareto:shape=3", 0.5).means(ONE)[0] == approx(1 + 2 / 3)


def test_the_inverse_gaussians_root_solves_its_closed_form():
    theta = queue("inverse_gaussian", 0.4).theta
    assert math.exp((1 - math.sqrt(1 - 4 * theta)) / 2) == approx(1 + theta / 0.4, rel=1e-9)

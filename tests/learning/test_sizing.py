import math

import numpy as np
import pytest
from pytest import approx

from nudge_scheduler.learning.sizes.estimator import MAX_ROUTES, SizeEstimator
from nudge_scheduler.learning.sizes.features import Features, Source, measure
from nudge_scheduler.learning.sizes.routes import Routes


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def teach(estimator, size, path="/a", hint=None, values=()):
    estimator.learn(estimator.read(Features("GET", path, hint, values)), size)


def estimate(estimator, path="/a", hint=None, values=()):
    return estimator.read(Features("GET", path, hint, values)).estimate


@pytest.mark.parametrize(
    ("path", "route"),
    [
        ("/v2/users/41/files/7.pdf", "/v2/users/{id}/files/{id}.pdf"),
        ("/jobs/123e4567-e89b-12d3-a456-426614174000", "/jobs/{id}"),
        ("/o/01ARZ3NDEKTSV4RRFFQ69G5FAV/decade/sha256", "/o/{id}/decade/sha256"),
        ("/models/big/run", "/models/{name}/run"),
        ("/static/a/b.css", "/static/*"),
        ("/users/ann@example.com/ann%40example.com/@ann", "/users/{id}/{id}/{id}"),
        ("/models/big/run;jsessionid=abc", "/models/{name}/run"),
        ("/cart;jsessionid=abc/items%3Bv=1", "/cart/items"),
        ("/call/+15551234/10.0.0.1/order-123456", "/call/{id}/{id}/{id}"),
        ("/reset/eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiJhIn0.c2ln", "/reset/{id}.c2ln"),
        ("/s/kQzXbWnRtYpLmAsD/Ann%20Lee.pdf/name=ann", "/s/{id}/{id}.pdf/{id}"),
        ("/v1.2/getAllCustomerInvoices/m:predict/_search/2fa/", None),
        ("/.well-known/index.html/%D0%BF%D0%BE%D0%B8%D1%81%D0%BA/$metadata", None),
    ],
)
def test_ids_fold(path, route):
    assert Routes(["/models/{name}/run", "/static/*"]).fold("GET", path) == f"GET {route or path}"


def test_features_are_numbers_or_lengths():
    names = "query:n query:q query:absent header:X-Pages"
    names += " json:max_tokens json:messages json:messages.*.content json:a.b"
    sources = [Source.parse(name) for name in names.split()]
    body = b'{"max_tokens": 9, "messages": [{"content": "abc"}, {"content": "de"}, 5], "a": 1e999}'
    assert measure(sources, b"an=1&n=2.5&q=a%20b", {b"x-pages": b"4"}, 7, lambda: body) == (
        7,
        2.5,
        3,
        None,
        4,
        9,
        3,
        5,
        None,
    )
    assert measure(sources, b"n=nan", {}, 7, lambda: b"[" * 9999) == (7, *[None] * 8)


def test_routes_and_features_are_learned_with_their_uncertainty(rng):
    estimator = SizeEstimator()
    assert math.isnan(estimate(estimator).size)
    for tokens in rng.exponential(200, 500):
        teach(estimator, (0.05 + 0.002 * tokens) * rng.lognormal(0, 0.1), values=(64, tokens))
        teach(estimator, 3 * rng.lognormal(0, 0.05), values=(64, None))
        teach(estimator, rng.lognormal(-0.32, 0.8), f"/users/{int(tokens)}")
    assert estimate(estimator, values=(64, 1000)) == approx((2.05, 0.1), rel=0.15)
    assert estimate(estimator, values=(64, 5)).size == approx(0.06, rel=0.1)
    assert estimate(estimator, values=(64, None)).size == approx(3, rel=0.02)
    assert estimate(estimator, "/users/99999") == approx((1, 0.8), rel=0.15)


def test_hints_are_believed_then_calibrated_or_found_worthless(rng):
    estimator = SizeEstimator()
    assert estimate(estimator, hint=4) == (4, 0)
    for size in rng.exponential(1, 300):
        teach(estimator, size, hint=1000 * size)
    assert estimate(estimator, hint=500).size == approx(0.5)
    assert estimate(estimator, "/never-seen", hint=500).size == approx(0.5)
    for size, hint in rng.exponential(1, (500, 2)):
        teach(estimator, size, hint=hint)
    assert estimate(estimator, hint=0.001).size == approx(1, rel=0.3)
    assert estimate(estimator, hint=0.001).spread > 0.9


def test_it_survives_outliers_and_follows_drift(rng):
    estimator = SizeEstimator()
    for n, x in enumerate(rng.uniform(1, 10, 600)):
        size, stated = {0: (1e4, x), 1: (1e-5, x), 2: (x, 1e9)}.get(n % 150, (x, x))
        teach(estimator, size, values=(stated,))
    assert estimate(estimator, values=(5,)).size == approx(5, rel=0.05)
    for x in rng.uniform(1, 10, 400):
        teach(estimator, 3 * x, values=(x,))
    assert estimate(estimator, values=(5,)).size == approx(15, rel=0.01)


def test_a_flood_of_paths_is_bounded_and_evicts_nothing_learned():
    estimator = SizeEstimator()
    for _ in range(32):
        teach(estimator, 2)
    for n in range(5 * MAX_ROUTES):
        teach(estimator, 1, f"/x{n}")
    assert estimate(estimator).size == approx(2)
    assert len(estimator.learned) + len(estimator._new) == MAX_ROUTES + 1


def test_a_very_busy_route_is_sampled_and_still_followed_and_a_rare_one_loses_nothing(rng):
    estimator, clock = SizeEstimator(), iter(np.arange(10**6) * 0.00011)

    def serve(path, size):
        prediction = estimator.read(Features("GET", path))
        estimator.learn(prediction, size * rng.lognormal(0, 0.1), next(clock))

    for _ in range(10_000):
        serve("/busy", 0.01)
    for number in range(10_000):
        serve("/busy", 0.03)
        if number % 100 == 0:
            serve("/rare", 1)
    seen = {route: model.seen for (route, _), model in estimator.busiest(2)}
    assert seen == {"GET /busy": approx(11_010, abs=15), "GET /rare": 100}
    assert estimate(estimator, "/busy").size == approx(0.03, rel=0.1)


def test_a_rare_route_has_an_estimate_after_two_requests_even_beside_slower_ones():
    estimator = SizeEstimator()
    for path, size in [("/poll", 10.0)] * 40 + [("/export", 0.5), ("/export", 0.7)]:
        estimator.learn(estimator.read(Features("GET", path)), size)
    assert estimator.read(Features("GET", "/export")).estimate.size == pytest.approx(0.6)

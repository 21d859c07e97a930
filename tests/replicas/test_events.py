"""Events must stay readable between releases, because replicas are upgraded one at a time."""

import math

import pytest

from nudge_scheduler.replicas.events import Arrival, End, Start, decode, encode_arrival


@pytest.mark.parametrize(
    ("written", "event"),
    [
        # As 0.1.0 wrote them.
        ("arrival a1 0.25 0.4", Arrival(0.25, 0.4, math.inf, True, False, "")),
        ("start a1", Start()),
        ("end a1 ok 200", End("ok", 200, math.nan, False)),
        ("end a1 retried 0", End("retried", 0, math.nan, False)),
        # As 0.2.0 wrote them.
        ("arrival a1 1e-05 0 inf 1 0", Arrival(1e-5, 0.0, math.inf, True, False, "")),
        ("arrival a1 nan 0 2.5 0 1", Arrival(math.nan, 0.0, 2.5, False, True, "")),
        ("end a1 cancelled 0 1.5 0", End("cancelled", 0, 1.5, False)),
        ("end a1 cancelled 200 1.5 1", End("cancelled", 200, 1.5, True)),
        # As a later release might write them.
        (
            "arrival a1 1 0 inf 1 0 GET%20/a 2 more",
            Arrival(1.0, 0.0, route="GET /a", steady_size=2.0),
        ),
        ("start a1 workers%20at%20b more", Start("workers at b")),
        ("moved a1 elsewhere", None),
    ],
)
def test_an_event_of_any_release_is_read(written, event):
    seconds, request_id, read = decode(f"1700000000500000 {written}".encode())
    # The events are compared as text, because NaN does not equal itself.
    assert (seconds, request_id, repr(read)) == (1_700_000_000.5, "a1", repr(event))


@pytest.mark.parametrize("route", ["", "GET /a/{id}", "GET /caf\xe9 %20\n\xa0"])
def test_any_route_survives(route):
    event = Arrival(1.0, 0.5, route=route, steady_size=2.0 if route else Arrival(0, 0).steady_size)
    assert decode(f"0 arrival a1 {encode_arrival(event)}".encode())[2] == event

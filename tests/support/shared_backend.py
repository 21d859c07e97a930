"""Makes logs of a simulated backend, for tests that must know each request's true work."""

import math
import time

import numpy as np

from nudge_scheduler.learning.capacity.model import SimulatedBackend


def served(model, count=3000, rate=24.0, seed=0):
    """Return arrivals, paths, work and elapsed times. The mean work is about 60 ms."""
    rng = np.random.default_rng(seed)
    arrivals, large = rng.exponential(1 / rate, count).cumsum(), rng.random(count) < 0.2
    work = np.where(large, 0.2, 0.02) * rng.lognormal(0, 0.4, count)
    backend, ends = SimulatedBackend(model), np.zeros(count)
    for number, now in enumerate([*arrivals, math.inf]):
        while (end := backend.next_event) < now:
            if (ended := backend.step()) is not None:
                ends[ended] = end
        if number < count:
            backend.start(now, work[number], number)
    return arrivals, np.where(large, "/render", "/item"), work, ends - arrivals


def write_log(file, server, arrivals, paths, elapsed):
    """Write gunicorn's log, whose times are whole seconds, or nginx's with $msec."""
    ends = 1.7e9 + arrivals + elapsed
    with file.open("w") as log:
        for n in ends.argsort():
            stamp = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(ends[n]))
            tail = f"urt={elapsed[n]:.3f} {ends[n]:.3f}" if server == "nginx" else f"{elapsed[n]:f}"
            print(f'::1 - - [{stamp}] "GET {paths[n]} HTTP/1.1" 200 2 "-" "-" {tail}', file=log)
    return file

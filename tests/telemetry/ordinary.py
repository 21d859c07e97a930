"""An hour of ordinary traffic at load 0.7. A wider run: python -m tests.telemetry.ordinary 10"""

import logging
import sys

from loadgen.services import Route
from tests.telemetry.simulated import MODES, Simulated, service

_UPSTREAM = Route("upstream", 0.5, 0.001, 1.5, spread=0.6)
_POLL = Route("poll", 0.3, 0.001, 20, spread=0.1)
# The cores, and the routes, whose computing comes to 0.7 of those.
TRAFFIC = {
    "pages": (1, [Route("page", 7, 0.1, spread=0.8, predictable=True)]),
    "exports": (1, [Route("page", 5, 0.1), Route("export", 0.05, 4, spread=0.5)]),
    "slow": (2, [Route("render", 1.4, 1, spread=0.5)]),
    "mixed": (2, [Route("page", 4, 0.25, spread=0.6), Route("export", 0.05, 8), _UPSTREAM, _POLL]),
}


def alarms(kind, mode, seed):
    """Return the readings that show a problem or an overload."""
    cores, routes = TRAFFIC[kind]
    if mode == "fixed":  # Calls that only wait would fill the slots, and the load would be over 1.
        routes = [route for route in routes if not route.hardly_computes]
    traffic = service(*routes, cores=cores, seed=seed, seconds=3600)
    scheduler = Simulated(mode, traffic)
    if mode == "fixed":  # Until an export has been seen to end, one in the only slot is a hang.
        scheduler.run(traffic._replace(seed=seed + 1000, seconds=300))
    readings = scheduler.run(traffic)
    return [each for each in readings if each.state != "healthy" or each.overloaded]


if __name__ == "__main__":
    logging.disable()
    for seed in range(int(sys.argv[1])):
        for kind in TRAFFIC:
            for mode in sys.argv[2:] or MODES:
                found = alarms(kind, mode, seed)
                print(seed, kind, mode, len(found), *found[:1], flush=True)

"""The shadow of enforcing runs inside the server, so it must forget what it has played."""

import gc
import math

from nudge_scheduler.clock import _VirtualTimer
from nudge_scheduler.control.simulated import record_of
from nudge_scheduler.dispatch.record import OK
from nudge_scheduler.learning.capacity.model import BackendModel
from nudge_scheduler.policy.machine import MachineLimit, SlotPlan
from nudge_scheduler.policy.ranks import Policy
from nudge_scheduler.telemetry.effect.enforced_shadow import EnforcedShadow, _Twin


def test_requests_that_waited_in_the_shadow_are_not_kept_until_their_timeouts():
    def alive():
        gc.collect()
        return sum(type(each) in (_Twin, _VirtualTimer) for each in gc.get_objects())

    times, before = [], alive()
    shadow = EnforcedShadow(lambda record, seconds: times.append(seconds))
    shadow.set_models({"m": BackendModel()})
    shadow.set_policy(Policy(slot_plan=SlotPlan({"m": MachineLimit(1, math.inf, slots=1)})), 0)
    for number in range(4000):  # They come in pairs, so that every second one waits.
        record = record_of()
        record.arrived = record.started = number // 2 * 0.01
        record.ended, record.outcome = record.arrived + 0.002, OK
        shadow.arrived(record)
    shadow.advance(21.0, 5000)
    assert (len(times), sum(each > 0.003 for each in times)) == (4000, 2000)
    assert alive() - before < 300

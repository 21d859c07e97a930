from nudge_scheduler.control.decision_log import DecisionLog
from nudge_scheduler.learning.capacity.planner import QueueState, SlotPlanner


def test_a_reason_that_keeps_changing_is_logged_once_a_minute_and_its_last_value_too(caplog):
    caplog.set_level("INFO")
    planner, log = SlotPlanner(256), DecisionLog()
    for second in range(200):
        planner.review(second, {"m": []}, QueueState(observing=second % 2 == 1 and second < 100))
        log.review(planner, second)
    opening = "slots for m: Its capacity is not known yet."
    assert caplog.messages == [
        f"{opening} Enforcement is off just now, so it is not limited.",
        f"{opening} It is not limited.",
    ]

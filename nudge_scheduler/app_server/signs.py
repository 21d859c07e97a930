"""What the scheduler and a worker tell each other, besides requests, responses and pings.

Each request has `SLOTS_FIELD` as its first header after Host. It gives the worker's number of
slots if the request holds one of them, and otherwise 0.

The two share one number in memory. It is 0 unless work is going on after a response, and then it is
the time of that response. It is negative if the work holds up only requests that need a slot.
"""

SLOTS_FIELD = b"x-nudge-slots"

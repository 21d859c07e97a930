"""How requests are divided between the ordinary backends and those for large requests.

There is still one queue. Whenever a slot is free, these steps give it away, each in the queue's
order. `dispatch/allocator.py` and `replicas/lua/fill.lua` both follow them.

1. Large requests and jobs start on the large backends.
2. Small requests start on the ordinary backends. If they alone are more than those can do, a low
   priority would get almost no processor time, so the large ones then take their turn there too.
3. Large requests that still wait take the ordinary slots that the small ones are not going to need.
   If there are none, one at a time still takes a free slot once its client has waited for long.
4. Small requests that have formed a backlog start on the large backends.
"""

import math
from typing import NamedTuple


class SizeSplit(NamedTuple):
    """The figures for those steps, which `learning/split.py` learns."""

    boundary: float = math.inf  # A request that computes for this many seconds is large.
    spare: int = 0  # the large requests that the ordinary backends may run at once
    backlog: int = 1  # the waiting requests from which small ones overflow
    overloaded: bool = False  # by small requests alone
    busy: float = 0.0  # the share of the ordinary backends' capacity that was lately in use

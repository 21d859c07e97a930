"""The types with which stored learning is checked before any of it is used.

A value that would load, and then fail every request on its route, must be found here instead.
"""

from typing import Annotated

from pydantic import Field

_HUGE = 1e15  # Beyond this, a product of a few stored numbers could overflow.

Number = Annotated[float, Field(gt=-_HUGE, lt=_HUGE)]
Amount = Annotated[float, Field(ge=0, lt=_HUGE)]
Positive = Annotated[float, Field(gt=0, lt=_HUGE)]
Count = Annotated[int, Field(ge=0, lt=_HUGE)]

"""A queue that lets small requests pass large ones: as a proxy, a middleware or a gate."""

from typing import TYPE_CHECKING, Any

from nudge_scheduler.version import __version__

if TYPE_CHECKING:
    from nudge_scheduler.middleware import Gate, NudgeMiddleware, Refused

__all__ = ["Gate", "NudgeMiddleware", "Refused", "__version__"]


def __getattr__(name: str) -> Any:
    """Import the public classes on first use, so that the commands start faster."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from nudge_scheduler import middleware

    return getattr(middleware, name)

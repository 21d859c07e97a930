"""Litestar builds a middleware once for each route. This lets those copies share one queue."""

import logging
from typing import Any

from starlette.types import Scope

from nudge_scheduler.middleware.embedded import EmbeddedQueue

log = logging.getLogger(__name__)


def shared_queue(
    scope: Scope, own: EmbeddedQueue, keywords: dict[str, Any]
) -> EmbeddedQueue | None:
    """Return the queue for all copies of one declaration, or None outside Litestar's lists.

    The first copy to get a request contributes its `own` queue. `keywords` are its arguments.
    """
    # These are the app, the routers and the handler, in that order.
    layers: list[Any] = getattr(scope.get("route_handler"), "ownership_layers", [])
    entries = [entry for layer in layers for entry in layer.middleware or ()]
    if not entries:
        return None
    # A factory function hides its keywords, so its copies are matched by their settings alone.
    declaration = next((e for e in entries if _keywords_of(e) == keywords), None)
    queues: list[tuple[object, EmbeddedQueue]] = layers[0].state.setdefault("nudge_queues", [])
    for declared_by, queue in queues:
        if declared_by is declaration and queue.settings == own.settings:
            return queue
    queues.append((declaration, own))
    if keywords["mount"]:
        log.warning(
            "mount has no effect in Litestar's middleware list, which sees only the app's own "
            "routes. Wrap the app instead: app = NudgeMiddleware(app, ...)"
        )
    return own


def _keywords_of(entry: object) -> dict[str, Any] | None:
    keywords = getattr(entry, "kwargs", None)
    return None if keywords is None else {"mount": None, **keywords}

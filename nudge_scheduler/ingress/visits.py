"""Identifies who sent each request, for the request log and /v1/requests."""

import re
import uuid
from collections.abc import Mapping
from time import monotonic
from urllib.parse import quote_from_bytes

from nudge_scheduler.dispatch.dispatcher import Dispatcher
from nudge_scheduler.http.head import index_of
from nudge_scheduler.ingress.inspector import Inspector
from nudge_scheduler.telemetry.log_lines import LONGEST_PATH
from nudge_scheduler.telemetry.request_log import RequestLog
from nudge_scheduler.visit import Sender, Visit

REQUEST_ID = b"x-request-id"
_LONGEST_ID = 200  # Those of nginx, Envoy and Heroku all fit.
_LONGEST_METHOD = 32
_PRINTABLE = bytes(range(0x20, 0x7F))
_IDENTIFYING = re.compile(rb"^(x-request-id|x-forwarded-for):[ \t]*([^\r\n]*)", re.I | re.M)


def printable(text: bytes) -> str:
    """Return a client's text in a form that cannot fill a disk, or control a terminal."""
    return quote_from_bytes(text[:_LONGEST_ID], _PRINTABLE)[:_LONGEST_ID]


class Visits:
    """Makes the senders and visits of requests.

    While there is a request log, a request with no id is given one. Otherwise its line could not be
    joined to the backend's log. Without a log, requests are left as they came.
    """

    def __init__(
        self, inspector: Inspector, dispatcher: Dispatcher, request_log: RequestLog | None
    ) -> None:
        self._inspector, self._dispatcher = inspector, dispatcher
        self._on_end = request_log.add_visit if request_log else None
        self.logged = request_log is not None

    def begin(self, method: str, target: bytes, index: Mapping[bytes, bytes], peer: str) -> Visit:
        return Visit(
            self.sender(index, peer),
            method[:_LONGEST_METHOD],
            target[:LONGEST_PATH],
            monotonic(),
            self._dispatcher.policy.observing,
            self._on_end,
        )

    def sender(self, index: Mapping[bytes, bytes], peer: str) -> Sender:
        stated = index.get(REQUEST_ID, b"")
        new_id = uuid.uuid4().hex.encode() if self.logged and not stated else b""
        address = self._inspector.tenancy.client(index, peer).encode("latin-1", "replace")
        return Sender(printable(stated or new_id) or None, printable(address) or None, new_id)

    def sender_of_job(self, fields: bytes) -> Sender:
        """Read a job's stored headers. Only a job from the proxy port has X-Forwarded-For."""
        index = index_of((name.lower(), value) for name, value in _IDENTIFYING.findall(fields))
        earlier, _, peer = index.get(b"x-forwarded-for", b"").rpartition(b",")
        index[b"x-forwarded-for"] = earlier
        return self.sender(index, peer.strip().decode("latin-1"))

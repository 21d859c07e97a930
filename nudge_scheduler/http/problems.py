"""The scheduler's own error responses, which are RFC 9457 problem documents."""

import json
from http import HTTPStatus

from nudge_scheduler.http.head import date_line, lines

MEDIA_TYPE = "application/problem+json"
_OUTCOMES = {413: "too_large", 431: "too_large", 500: "unavailable", 503: "unavailable"}


class Problem(Exception):
    """An error response, which can be raised or returned. `outcome` is its label in the metrics."""

    def __init__(
        self, status: int, detail: str, outcome: str = "", headers: dict[str, str] | None = None
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.title = HTTPStatus(status).phrase
        self.detail = detail
        self.outcome = outcome or _OUTCOMES.get(status, "bad_request")
        self.headers = {"Content-Type": MEDIA_TYPE, **(headers or {})}
        if status in (429, 503):
            self.headers.setdefault("Retry-After", "1")

    def fields(self) -> bytes:
        pairs = ((name.encode(), value.encode("latin-1")) for name, value in self.headers.items())
        return lines(pairs) + date_line()

    def closing_response(self) -> bytes:
        """Serialize the whole response, with `Connection: close`."""
        document = self.document()
        framing = b"Content-Length: %d\r\nConnection: close\r\n\r\n" % len(document)
        status_line = b"HTTP/1.1 %d %b\r\n" % (self.status, self.title.encode())
        return status_line + self.fields() + framing + document

    def document(self) -> bytes:
        members = {
            "type": "about:blank",
            "title": self.title,
            "status": self.status,
            "detail": self.detail,
            "outcome": self.outcome,
        }
        return json.dumps(members).encode() + b"\n"

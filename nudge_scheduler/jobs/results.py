"""Judges a backend's response to a job, and decides which of its headers are kept and served."""

import re

from nudge_scheduler.http.client.messages import Response
from nudge_scheduler.http.head import HOP_BY_HOP, Fields
from nudge_scheduler.jobs.model import Result
from nudge_scheduler.learning.sizes.routes import without_parameters

_NOT_KEPT = HOP_BY_HOP | {b"content-type", b"content-encoding", b"date", b"trailer"}
_NO_CODING = frozenset({b"", b"chunked", b"identity"})
_DIGESTS = frozenset({b"content-digest", b"content-md5", b"digest", b"repr-digest"})
_SECRET_PARTS = re.compile(r"(?<=//)[^/?#]*@|[?#].*")
# A browser, cache or proxy would apply these backend headers to the scheduler's own origin.
_ACT_ON_AN_ORIGIN = re.compile(
    rb"(?:set-cookie2?|set-login|clear-site-data|www-authenticate|refresh|alt-svc|accept-ch"
    rb"|critical-ch|strict-transport-security|public-key-pins.*|expect-ct|nel|report-to"
    rb"|reporting-endpoints|content-security-policy.*|permissions-policy|access-control-.*"
    rb"|cross-origin-.*|timing-allow-origin|origin-agent-cluster|service-worker-allowed"
    rb"|speculation-rules|use-as-dictionary|x-content-type-options|.*cdn-cache-control"
    rb"|surrogate-control|x-accel-.*|x-sendfile|x-nudge-job-.*)",
    re.IGNORECASE,
)


def is_success(status: int) -> bool:
    """Return True if the backend did the work. Other redirects ask for the request to be resent."""
    return 200 <= status < 300 or status in (303, 304)


def failure_of(status: int | None, location: bytes) -> str:
    """Return a job's error. A redirect's target is given without what may hold credentials."""
    if not (status and status < 400 and location):
        return f"The backend answered {status}."
    target = without_parameters(_SECRET_PARTS.sub("", location[:2048].decode("latin-1")))
    advice = ' If the app insists on HTTPS, give the job "scheme": "https".'
    return (
        f"The backend answered {status}, a redirect to {target}, which jobs do not follow."
        + advice * target.startswith("https:")
    )


def result_of(response: Response, size: int) -> Result:
    kind = response.index.get(b"content-type", b"")
    coding = response.index.get(b"content-encoding", b"")
    # The parser removes only the chunking. Any other transfer coding, such as gzip, is still on
    # the body, and the content coding of the same name tells a client how to remove it.
    left = [c for c in response.tokens(b"transfer-encoding") if c not in _NO_CODING and size]
    coding = b", ".join(filter(None, [coding, *left]))
    dropped = _NOT_KEPT | _DIGESTS if left else _NOT_KEPT
    return Result(response.status, kind, coding, size, response.without(dropped))


def own_fields(result: Result) -> Fields:
    """Return all the stored headers, as the backend sent them."""
    named = (b"Content-Type", result.content_type), (b"Content-Encoding", result.content_encoding)
    return [*(field for field in named if field[1]), *_others(result)]


def sandboxed_fields(result: Result) -> Fields:
    """Return the headers that are safe to serve, with a policy that stops a page's scripts."""
    typed = result._replace(content_type=result.content_type or b"application/octet-stream")
    harmless = [field for field in own_fields(typed) if not _ACT_ON_AN_ORIGIN.fullmatch(field[0])]
    return [*harmless, (b"Content-Security-Policy", b"sandbox; default-src 'none'")]


def withheld(result: Result) -> tuple[tuple[str, str], ...]:
    """Return the headers that `sandboxed_fields` omits, which the job's document lists instead."""
    fields = (field for field in _others(result) if _ACT_ON_AN_ORIGIN.fullmatch(field[0]))
    return tuple((name.decode("latin-1"), value.decode("latin-1")) for name, value in fields)


def _others(result: Result) -> Fields:
    return [line.partition(b": ")[::2] for line in result.fields.split(b"\r\n")[:-1]]

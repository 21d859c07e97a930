"""Knows how each program logs a request that never reached the backend.

A load generator or a proxy logs a time for such a request too, but that time is no work. A log that
the backend wrote itself has no such rows. A timeout while waiting for the response is not among
them, because the backend was working until then.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from nudge_scheduler.traces.table import Table

# A 502 may also mean that a worker died on a long request, whereas a refusal takes one round trip.
_REFUSED_WITHIN = 0.1


class Sign(NamedTuple):
    """What such a row holds. Every pattern must match the whole of its column's cell."""

    patterns: Mapping[str, str]
    server: str = ""  # if the columns' names alone do not show which program wrote the log
    within: float = math.inf  # seconds; a request that took longer may have reached the backend


_NO_RESPONSE = "Non HTTP response code: "
_ENVOY_FLAGS = "UH|UF|UO|NR|NC|DF|RL|RLSE|UAEX|FI|LH"
_GOOGLE_DETAILS = "failed_to_(connect_to|pick)_backend|(denied|throttled)_by_security_policy"
_SIGNS = (
    # JMeter names the exception. Only a timeout or a cut-off body shows that the backend had it.
    Sign({"responseCode": f"{_NO_RESPONSE}(?!.*(SocketTimeout|Truncated|ConnectionClosed)).*"}),
    Sign({"responseCode": f"{_NO_RESPONSE}.*", "responseMessage": "(?i).*connect timed out.*"}),
    # k6 gives status 0 to every failure. 1050 is a timeout, whose time does not count connecting.
    Sign({"status": "0", "error_code": r"(?!1050)\d+"}, "k6"),
    Sign({"data.tags.status": "0", "data.tags.error_code": r"(?!1050)\d+"}, "k6"),
    Sign({"status": "0"}, "k6", within=0),
    Sign({"data.tags.status": "0"}, "k6", within=0),
    Sign({"outcome": "bad_gateway|no_backend", "size_class": ".*"}, within=_REFUSED_WITHIN),  # ours
    # nginx
    Sign({"upstream_connect_time": "-([,: ]+-)*"}),
    Sign({"upstream_addr": "-"}),
    Sign({"upstream_cache_status": "HIT"}),
    Sign({"upstream_response_time": ".+", "status": "502"}, within=_REFUSED_WITHIN),
    *(Sign({"status": "502"}, proxy, _REFUSED_WITHIN) for proxy in ("nginx", "Caddy", "Traefik")),
    Sign({"server_name": "<.*>"}, "HAProxy"),  # such as <NOSRV>, <STATS> and <CACHE>
    Sign({"connect_ms": "-1"}, "HAProxy"),
    Sign({"response_flags": f"(.*,)?({_ENVOY_FLAGS})(,.*)?"}, "Envoy"),
    Sign({"upstream_host": "-?", "duration": r"\d+"}, "Envoy"),
    Sign({"server_url": '"?-"?'}, "Traefik"),
    Sign({"OriginDuration": "0"}),
    Sign({"DownstreamStatus": "502"}, "Traefik", _REFUSED_WITHIN),
    Sign({"target": "-", "target_processing_time": "-1"}),  # AWS's load balancer
    Sign({"code": "H(10|11|14|19|2[0-2]|8[0-3]|99)"}, "Heroku's router"),
    Sign({"x-edge-result-type": r"Hit|Redirect|\w+Exceeded|\w+GeneratedResponse"}),  # CloudFront
    Sign({"x-edge-detailed-result-type": "Origin(Connect|Dns)Error|OriginShieldHit"}),
    Sign({"integrationLatency": "-"}),  # Amazon API Gateway
    Sign({"integrationStatus": "-"}),
    Sign({"httpRequest.cacheHit": "(?i)true"}),  # Google Cloud
    Sign({"jsonPayload.statusDetails": _GOOGLE_DETAILS}),
    Sign({"textPayload": ".*there was no available instance.*"}, "Google Cloud"),
    Sign({"properties.serverRouted": "-?", "properties.httpStatus": r"\d+"}),  # Azure's gateway
    Sign({"OriginResponseDurationMs": "0"}),  # Cloudflare
    Sign({"EdgeResponseStatus": "52[12356]"}),
)


class Check(NamedTuple):
    """A sign that applies to one table, with its columns by index."""

    patterns: Mapping[int, str]
    within: float


def checks_for(table: Table) -> list[Check]:
    checks = []
    for patterns, server, within in _SIGNS:
        found = {n: each for name, each in patterns.items() if (n := table.find(name)) is not None}
        if len(found) == len(patterns) and server in ("", table.server):
            checks.append(Check(found, within))
    return checks

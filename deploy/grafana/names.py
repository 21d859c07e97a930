"""The units, metrics and remarks that several rows of the dashboard use."""

from grafana_foundation_sdk.models import units

SECONDS, SHARE, COUNT, NUMBER = units.Seconds, units.PercentUnit, units.Short, units.NoUnit
PER_SECOND = units.RequestsPerSecond

REQUESTS = "nudge_requests_total"
RESPONSE = "nudge_response_seconds"
NO_PROXY = "nudge_direct_shadow_response_seconds"
FCFS = "nudge_fcfs_shadow_response_seconds"

ANSWERED_ONLY = "Only answered requests count, so this can look good while others still wait."

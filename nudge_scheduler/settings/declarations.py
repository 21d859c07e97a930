"""`Settings`: the fields from `fields.py`, their combined checks, and values derived from them."""

import os
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from nudge_scheduler.api.access import Access, is_loopback
from nudge_scheduler.backends.spec import BackendSpec, service_name
from nudge_scheduler.http.client.origin import address_of, socket_path
from nudge_scheduler.learning.fitting import Choice
from nudge_scheduler.settings.fields import SettingFields
from nudge_scheduler.units import Address, UnixAddress


class Settings(SettingFields):
    """The validated settings. The middleware and `Gate` take some of them as keywords."""

    @model_validator(mode="before")
    @classmethod
    def _imply_policy(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        auto = str(values.get("slots")).strip().lower() == "auto"
        auto |= "#slots=auto" in str(values.get("backend")).lower()
        return {"policy": "auto", **values} if auto else values

    @model_validator(mode="after")
    def _agree(self) -> Self:
        _ = self.choice  # Building it checks the policy's settings against each other.
        if self.health_header and not self.health_path:
            raise ValueError("--health-header needs --health-path")
        if self.webhook_allow and not self.webhook_secret:
            raise ValueError(
                "--webhook-allow needs --webhook-secret; to make one, "
                'export NUDGE_WEBHOOK_SECRET="whsec_$(openssl rand -base64 32)"'
            )
        if self.app and self.backend:
            raise ValueError("give --app or --backend, not both")
        if self.workers > 1 and not self.app:
            raise ValueError("--workers needs --app; for a backend, raise --slots")
        if self.large_workers and not self.app:
            raise ValueError("--large-workers needs --app; for a backend, add #size=large")
        if self.max_requests and not self.app:
            raise ValueError("--max-requests needs --app, because only its workers can be replaced")
        if self.mode != "enforce" and not self.learns_slots:
            raise ValueError(f"--mode {self.mode} needs --slots auto; a number is a hard limit")
        specs = self._backend_specs
        may_grow = (self.app and self.on_redis) or any(spec.discovered for spec in specs)
        if (self.reserve or 0) >= self.total_slots and not may_grow:
            raise ValueError(
                f"--reserve must be under the number of slots in all, which is {self.total_slots}"
            )
        if len({spec.source for spec in specs}) < len(specs):
            raise ValueError("--backend names one backend twice; raise --slots instead")
        if specs and all(spec.for_large for spec in specs):
            raise ValueError("#size=large needs another --backend, for the small requests")
        if any(_leads_to(spec.url, self.listen) for spec in specs):
            raise ValueError(
                f"--backend is our own proxy port, {self.listen}; give --listen another port"
            )
        if not (is_loopback(self.api_listen.host) or self.api_token or self.open_api):
            raise ValueError(
                f"--api-listen {self.api_listen} is beyond loopback: set --api-token, "
                "or --open-api if only trusted clients can reach it"
            )
        return self

    @property
    def choice(self) -> Choice:
        return Choice(**{field.name: getattr(self, field.name) for field in fields(Choice)})

    def access(self, mounted: bool = False) -> Access:
        token = self.api_token.get_secret_value() if self.api_token else None
        return Access(token, self.open_metrics, local_only=not self.open_api, mounted=mounted)

    @property
    def uses_hints(self) -> bool:
        """Whether the sizes and deadlines that clients state are used."""
        return self.hints is not False

    @property
    def hard_slots(self) -> int:
        """The most requests that one backend may ever have."""
        return self.max_slots if self.slots == "auto" else self.slots

    @property
    def total_slots(self) -> int:
        """The hard limits together, with each DNS name taken as one backend."""
        each = (spec.slots for spec in self._backend_specs)
        total = sum(slots if isinstance(slots, int) else self.max_slots for slots in each)
        return total or self.hard_slots * (self.workers + self.large_workers)

    @property
    def learns_slots(self) -> bool:
        return "auto" in ([spec.slots for spec in self._backend_specs] or [self.slots])

    @property
    def has_large_backends(self) -> bool:
        return bool(self.large_workers) or any(spec.for_large for spec in self._backend_specs)

    @property
    def _backend_specs(self) -> list[BackendSpec]:
        return [BackendSpec.parse(each, self.slots) for each in self.backend]

    @property
    def on_redis(self) -> bool:
        return "://" in (self.store or "")

    @property
    def service(self) -> list[str]:
        """The names by which a store knows whose jobs it has: the app, or each backend."""
        backends = sorted({service_name(spec.url) for spec in self._backend_specs})
        return [self.app] if self.app else backends


def _names(text: str, *groups: str) -> frozenset[str]:
    grouped = (name for name in Settings.model_fields if group_of(name) in groups)
    return frozenset({*text.split(), *grouped})


def _leads_to(url: str, listener: Address | UnixAddress) -> bool:
    """Return True if a backend's URL is the listener's address, judged without a DNS lookup."""
    if isinstance(listener, UnixAddress):
        return os.path.abspath(socket_path(url)) == os.path.abspath(listener.path)
    backend = address_of(url)
    hosts = backend.host, listener.host
    theirs, ours = ("127.0.0.1" if host == "localhost" else host for host in hosts)
    same_host = theirs == ours or (ours in ("0.0.0.0", "::") and theirs == "127.0.0.1")
    return same_host and backend.port == listener.port


def state_folder() -> Path:
    """Return the folder of the default stores."""
    if stated := os.environ.get("XDG_STATE_HOME"):
        return Path(stated).absolute() / "nudge"
    usual = {"darwin": "Library/Application Support", "win32": "AppData/Local"}
    return Path.home() / usual.get(sys.platform, ".local/state") / "nudge"


def group_of(name: str) -> str:
    """Return the heading under which a setting is listed."""
    extra = Settings.model_fields[name].json_schema_extra
    assert isinstance(extra, dict)
    return str(extra["group"])


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


FOR_GATE = _names(
    "slots max_slots mode hints learn_sizes route max_queue queue_timeout slo request_log "
    "api_token open_api open_metrics store redis_prefix lease redis_outage tenant_weight",
    "Policy",
)
FOR_MIDDLEWARE = FOR_GATE | _names(
    "close_abandoned cors_origin max_body max_buffered body_timeout send_timeout trusted_proxy",
    "Sizes",
    "Queue",
)

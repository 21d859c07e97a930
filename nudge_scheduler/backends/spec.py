"""Parses the value of `--backend`: a URL, with an optional `dns+` before and `#slots=` after."""

import os
import re
from typing import Literal, NamedTuple

from nudge_scheduler.errors import InputError
from nudge_scheduler.http.client.origin import check_url, socket_path

_DISCOVERY, _SLOTS = "dns+", "#slots="


def service_name(source: str) -> str:
    """Return a backend's URL in the same form, however it is looked up or spelled."""
    if path := socket_path(source):
        return f"unix:{os.path.abspath(path)}"
    return re.sub(r"(?<=//)localhost(?![^:/])", "127.0.0.1", source.removeprefix(_DISCOVERY))


class BackendSpec(NamedTuple):
    """One `--backend`, which stands for one backend or, if `discovered`, for any number."""

    url: str
    discovered: bool = False  # Each address of the URL's host is a backend.
    slots: int | Literal["auto"] | None = None

    @classmethod
    def parse(cls, text: str, usual_slots: int | Literal["auto"] | None = None) -> "BackendSpec":
        url, has_slots, slots = text.strip().partition(_SLOTS)
        if discovered := url.lower().startswith(_DISCOVERY):
            url = url[len(_DISCOVERY) :]
            if not url.lower().startswith(("http://", "https://")):
                raise InputError("after dns+ must come http:// or https://")
        spec = cls(check_url(url), discovered, usual_slots)
        if not has_slots:
            return spec
        if slots.lower() == "auto":
            return spec._replace(slots="auto")
        if not re.fullmatch("0*[1-9][0-9]{0,5}", slots):
            raise InputError("#slots= must be followed by auto, or by a number from 1 to 999999")
        return spec._replace(slots=int(slots))

    @property
    def source(self) -> str:
        """The text without its limit, which identifies the backend or the group of them."""
        return _DISCOVERY * self.discovered + self.url

    def __str__(self) -> str:
        return self.source + (f"{_SLOTS}{self.slots}" if self.slots else "")

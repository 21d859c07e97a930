"""Parses the value of `--backend`: a URL, with an optional `dns+` before and options after `#`."""

import os
import re
from typing import Literal, NamedTuple

from nudge_scheduler.errors import InputError
from nudge_scheduler.http.client.origin import address_of, check_url, socket_path

_DISCOVERY = "dns+"
_OPTIONS = re.compile("#(?=slots=|size=)")  # The path of a socket may have a # of its own.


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
    for_large: bool = False

    @classmethod
    def parse(cls, text: str, usual_slots: int | Literal["auto"] | None = None) -> "BackendSpec":
        url, *options = _OPTIONS.split(text.strip())
        if discovered := url.lower().startswith(_DISCOVERY):
            url = url[len(_DISCOVERY) :]
            if not url.lower().startswith(("http://", "https://")):
                raise InputError("after dns+ must come http:// or https://")
        spec = cls(check_url(url), discovered, usual_slots)
        for option in "&".join(options).split("&") if options else ():
            spec = spec._with(*option.lower().partition("=")[::2])
        return spec

    def _with(self, name: str, value: str) -> "BackendSpec":
        if name == "size":
            if value != "large":
                raise InputError("#size= must be followed by large")
            return self._replace(for_large=True)
        if name != "slots":
            raise InputError("the options after # are slots= and size=, joined by &")
        if value == "auto":
            return self._replace(slots="auto")
        if not re.fullmatch("0*[1-9][0-9]{0,5}", value):
            raise InputError("#slots= must be followed by auto, or by a number from 1 to 999999")
        return self._replace(slots=int(value))

    @property
    def source(self) -> str:
        """The text without its options, which identifies the backend or the group of them."""
        return _DISCOVERY * self.discovered + self.url

    @property
    def host(self) -> str:
        """The name or address of the host, or "" for this one."""
        host = "" if socket_path(self.url) else address_of(self.url).host
        return "" if host in ("localhost", "::1") or host.startswith("127.") else host

    def __str__(self) -> str:
        options = [f"slots={self.slots}"] * bool(self.slots) + ["size=large"] * self.for_large
        return self.source + "#" * bool(options) + "&".join(options)

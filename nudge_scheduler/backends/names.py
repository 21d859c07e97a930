"""Looks up a DNS name, and keeps to the domain in which it was found."""

import asyncio
import socket
import threading
from concurrent.futures import Future
from typing import NamedTuple

# These errors say that the name has no address, although glibc also gives them for a lost reply.
_NO_ADDRESS = {socket.EAI_NONAME, getattr(socket, "EAI_NODATA", socket.EAI_NONAME)}


class Answer(NamedTuple):
    """A name's addresses, and the full name that they belong to."""

    addresses: list[str]
    canonical: str = ""


def resolve(host: str) -> Answer:
    """Ask the system's resolver, or raise `OSError`. This blocks.

    A machine with both an IPv4 and an IPv6 address must not count as two backends, so IPv6
    addresses are used only if there are no others.
    """
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM, flags=socket.AI_CANONNAME)
    except socket.gaierror as error:
        if error.errno not in _NO_ADDRESS:
            raise
        return Answer([])
    used = [each for each in found if each[0] == socket.AF_INET] or found
    return Answer(sorted({str(each[4][0]) for each in used}), found[0][3].lower().rstrip("."))


async def _resolve_in_thread(host: str) -> Answer:
    """A lookup cannot be cancelled, so it runs in a daemon thread, which cannot delay exit."""
    result: Future[Answer] = Future()
    result.set_running_or_notify_cancel()

    def look_up() -> None:
        try:
            result.set_result(resolve(host))
        except OSError as error:
            result.set_exception(error)

    threading.Thread(target=look_up, name="nudge-dns", daemon=True).start()
    return await asyncio.wrap_future(result)


class Name:
    """A name that is looked up again and again.

    The resolver tries a short name in each domain of its search list. So while the service has no
    address, or a reply is lost, the name can lead to an unrelated host in a later domain.
    """

    def __init__(self, host: str) -> None:
        self.host = host
        self.full = ""  # what the search list has made of it, once that is known
        self.ignored = ""  # the other name that the latest lookup led to, if it did

    async def addresses(self) -> list[str]:
        addresses, canonical = await _resolve_in_thread(self.host)
        # An alias may lead anywhere, and then the domain that it was found in cannot be told.
        searched = f"{canonical}.".startswith(f"{self.host}.")
        self.ignored = ""
        if addresses and self.full and canonical != self.full:
            own = await _resolve_in_thread(f"{self.full}.")
            # If both exist, the first lookup went astray: search lists run from long to short.
            nearer = own.addresses and searched and canonical.count(".") > self.full.count(".")
            if not nearer:
                self.ignored = "" if own.addresses else canonical
                return own.addresses
        if searched:
            self.full = canonical
        return addresses

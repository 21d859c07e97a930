"""Names tenants and affinity keys in the log and the status, without giving them away."""

import hashlib
import secrets


class Pseudonyms:
    """Mixes a secret into digests, so that nobody can test a guess of an address or a password.

    A store replaces the process's `secret` with its own, which keeps a name the same across
    restarts and replicas.
    """

    def __init__(self) -> None:
        self.secret = secrets.token_hex(32).encode()

    def of(self, digest: str) -> str:
        if not digest:
            return ""
        return hashlib.blake2b(digest.encode(), digest_size=8, key=self.secret[:64]).hexdigest()

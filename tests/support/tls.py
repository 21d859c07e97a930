"""A private certificate authority, and a server certificate that it has signed."""

import ssl

import pytest
import trustme

over_tls_too = pytest.mark.parametrize("authority", ["http", "https"], indirect=True)


class Authority:
    def __init__(self, folder):
        authority = trustme.CA()
        self.file = str(folder / "authority.pem")
        authority.cert_pem.write_to_path(self.file)
        self.server = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        authority.issue_cert("localhost").configure_cert(self.server)

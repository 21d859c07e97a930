"""An HTTP/1.1 server and client, built on httptools. This package knows nothing of scheduling."""

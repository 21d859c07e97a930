"""HTTP/1.1 messages, as both sides of the proxy see them. llhttp does the parsing."""

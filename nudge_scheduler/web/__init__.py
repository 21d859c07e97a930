"""The two ports: an HTTP/1.1 server, the proxy and the job API."""

"""The HTTP server, which reads requests from clients and writes responses to them."""

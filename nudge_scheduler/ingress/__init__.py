"""How requests are inspected and rejected, shared by the proxy, the API and the middleware."""

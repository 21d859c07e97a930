"""The HTTP client, which sends requests to backends and to webhook receivers."""

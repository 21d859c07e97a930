"""Observes requests, and reports on them through metrics, the status and the request log."""

"""Benchmarks of the scheduler against HAProxy. They need Linux, haproxy, wrk and redis-server."""

"""The scheduler beside a real HAProxy. Needs Linux, haproxy, wrk and redis-server."""

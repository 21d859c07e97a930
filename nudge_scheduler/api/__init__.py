"""The API port: jobs, metrics, the status and its page."""

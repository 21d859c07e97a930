"""The API port, which serves the job API, the metrics, the status and the status page."""

"""The reverse proxy, which connects the HTTP server to the dispatcher and to the job service."""

"""Several processes sharing one line, one limit and one store of jobs, through Redis."""

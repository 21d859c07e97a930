"""Jobs: requests that are stored, run in the background and retried, with their results kept."""

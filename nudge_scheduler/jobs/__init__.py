"""A job's life, and the stores that keep it."""

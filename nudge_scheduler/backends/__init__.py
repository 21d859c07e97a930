"""HTTP backends: relaying a request to one, and judging its health."""

"""What the ways in have in common: how a request is read for the line, and how it is refused."""

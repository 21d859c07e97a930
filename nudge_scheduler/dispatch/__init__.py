"""The line, slots and tickets. It knows no HTTP, and serves every way in."""

"""Settings, and the wiring that starts, reloads and drains what they describe."""

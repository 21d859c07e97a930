"""Runs the steering against the shadow, and refines `--policy auto` in another process."""

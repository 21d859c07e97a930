"""Watches the line, and says in plain words what to change."""

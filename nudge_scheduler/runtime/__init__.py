"""Assembles the parts into a running program, reloads its settings, and drains it."""

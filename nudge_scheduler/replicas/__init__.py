"""Lets several processes share one queue, one set of slots and one job store through Redis."""

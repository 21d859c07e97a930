"""Admission, the queue and slots, for all three entry points. Nothing here knows about HTTP."""

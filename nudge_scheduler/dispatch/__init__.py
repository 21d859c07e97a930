"""Admission, slots, deadlines, and the pool of backends."""

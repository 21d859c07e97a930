"""Exact results from queueing theory, for one slot and Poisson arrivals."""

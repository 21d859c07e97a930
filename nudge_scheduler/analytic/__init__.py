"""Workloads, and what queueing theory and simulation say of them."""

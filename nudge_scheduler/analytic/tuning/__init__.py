"""Searches for the best settings for a workload."""

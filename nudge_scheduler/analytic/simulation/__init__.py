"""Simulates a policy and its baselines on the same requests."""

"""Estimates a request's size from what is known about it when it arrives."""

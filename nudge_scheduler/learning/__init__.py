"""What is learned from traffic: sizes, policy parameters and client timeouts.

Nothing here does I/O or reads a clock, so the server and the simulator share it.
"""

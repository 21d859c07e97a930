"""The order of service: ranks, the queue, and fair queuing.

Nothing here does I/O or reads a clock, so the server and the simulator share it.
"""

"""Runs the learning loop on the server's clock, keeps its checkpoints, and gives advice."""

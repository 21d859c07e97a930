"""Seeded studies of the policies, behind the figures in the docs."""

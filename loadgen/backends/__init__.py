"""Backends for benchmarks and demos: one synthetic, and some that do real work."""

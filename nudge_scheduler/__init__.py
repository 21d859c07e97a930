"""A queueing proxy and job runner that lets small requests pass large ones."""

__version__ = "0.1.0"

"""Who goes next. Synchronous, with no I/O and no clock of its own."""

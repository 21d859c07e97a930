"""The commands of `nudge`."""

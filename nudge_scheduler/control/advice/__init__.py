"""Detects common problems in the traffic and the settings, and says what to change."""

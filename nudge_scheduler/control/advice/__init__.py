"""Detects common problems in the traffic and the settings, and tells the operator what
to change.
"""

"""Hears of each request afterwards, and reports."""

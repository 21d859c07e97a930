"""The generator of nudge.json. Panels are declared in `dashboard.py`."""

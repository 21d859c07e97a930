"""The app server of `--app`: the worker processes, and their supervisor in the scheduler."""

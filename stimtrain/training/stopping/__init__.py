"""Decides from recordings whether a task is learned. Start at `learned.py`."""

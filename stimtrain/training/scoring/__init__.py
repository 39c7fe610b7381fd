"""Measures a run for people to read. Only `truth.py` reads a simulator, and nothing here steers the run."""

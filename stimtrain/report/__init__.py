"""Figures and pages, drawn from a run's folder alone."""

"""Trials that were recorded beforehand."""

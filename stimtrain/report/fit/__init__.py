"""The page of a fit to recordings."""

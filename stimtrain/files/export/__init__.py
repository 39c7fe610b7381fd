"""A run's protocol, for other programs."""

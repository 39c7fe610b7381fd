"""The training loop, and what it stores and shows."""

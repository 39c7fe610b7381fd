"""What is wanted: a differentiable cost, and the test of "learned"."""

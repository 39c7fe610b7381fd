"""Teach a plastic neural network a task by stimulation alone."""

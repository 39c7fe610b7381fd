"""What to do next: controllers that choose the stimulation."""

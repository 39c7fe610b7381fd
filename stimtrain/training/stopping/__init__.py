"""Whether a task is learned, from recordings alone."""

"""The figures of each kind of task."""

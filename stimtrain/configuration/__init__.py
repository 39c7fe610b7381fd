"""From the command line's configuration to the objects of a run."""

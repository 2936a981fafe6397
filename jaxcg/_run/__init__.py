"""The third stage: the drivers that take a start to the end of its run."""

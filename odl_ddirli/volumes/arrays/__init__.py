"""Arrays in memory and on disk, as the source and the target of a run."""

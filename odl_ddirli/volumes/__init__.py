"""`reconstruct_many`: stacks of slices, on any executor, with a journal."""

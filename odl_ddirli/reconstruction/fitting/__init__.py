"""One fit: the problem, its data and noise, a start, and a run of the loop."""

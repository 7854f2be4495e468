"""The one loop, with its state, its stopping rules and its observers."""

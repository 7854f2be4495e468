"""`reconstruct`, which ties the solvers, learning and tomography together."""

"""Projectors for volumes, by Joseph's method. They need Numba."""

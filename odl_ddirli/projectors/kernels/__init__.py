"""The compiled projector. It needs Numba."""

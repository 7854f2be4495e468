"""Data-driven iteratively regularized Landweber iteration for ODL."""

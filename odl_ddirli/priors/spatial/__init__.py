"""Regularizers that work on a volume in place, for 3-D scans."""

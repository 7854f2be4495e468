"""Measured scans: counts, the axis, faults and their causes, learned corrections."""

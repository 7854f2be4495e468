"""Corrections of a scanner's data that are learned from measured pairs."""

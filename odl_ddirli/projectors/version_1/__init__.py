"""ASTRA's stored weights, by whose exact values the first journals know a scan."""

"""Exact p-values and bounds, compiled."""

"""Feeds blocks to a backend within the memory budget and gathers the per-column results."""

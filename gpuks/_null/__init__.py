"""Null distributions, p-value policy and corrections, shared by all backends."""

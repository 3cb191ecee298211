"""The `numpy` backend: each primitive from its definition. It needs no compiler."""

"""The vectorised, threaded backend."""

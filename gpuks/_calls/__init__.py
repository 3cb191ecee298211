"""The public calls, one a file, each with its result type."""

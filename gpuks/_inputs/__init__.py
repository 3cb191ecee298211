"""Users' matrices and labels, turned into blocks of columns and group codes."""

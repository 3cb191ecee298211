"""Files as people save them, turned into a matrix and its labels for the command line."""

"""The primitives on one block of columns, three times over: numpy, cpu and cuda."""

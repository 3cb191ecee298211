"""Sorting a block's columns, and reading their ties. Every other folder starts from the `Order` made here."""

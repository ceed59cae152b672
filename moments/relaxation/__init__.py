"""Bases, sparsity, and moment and localizing matrices, as a conic program."""

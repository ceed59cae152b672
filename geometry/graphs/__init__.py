"""Rotation averaging and pose graphs: one local solver and one proof for both."""

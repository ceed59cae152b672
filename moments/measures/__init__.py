"""The generalised moment problem: linear programs whose unknowns are measures."""

"""All real solutions of a polynomial system."""

"""Sums of squares: of a given polynomial, and as constraints in a CVXPY problem."""

"""Semidefinite solvers, their cost model, and the only calls to CVXPY."""

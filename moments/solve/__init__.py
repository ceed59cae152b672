"""`minimize`: presolve, relax, solve, extract, polish, check, and raise the order."""

"""Prove a region from which the reversed Van der Pol oscillator comes to rest, and draw it.

If V falls wherever 0 < V ≤ level, every trajectory that starts there ends at the origin. The level multiplies an
unknown sum of squares, so it is found by bisection. As a `cvxpy.Parameter` it changes with nothing rebuilt.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import sympy
from scipy.integrate import solve_ivp

import moments

x, y = sympy.symbols("x y")
flow = [-y, x + (x**2 - 1) * y]
V = (3 * x**2 - 2 * x * y + 2 * y**2) / 2  # from Lyapunov's equation at the origin
falling = -(V.diff(x) * flow[0] + V.diff(y) * flow[1]) - (x**2 + y**2) / 1000

level, s = cp.Parameter(), moments.AffinePolynomial.unknown([x, y], 2, min_degree=2)
inside = moments.sos_constraint(falling - s * level + s * V)
problem = cp.Problem(cp.Minimize(0), inside + moments.sos_constraint(s))
low, high = 0.0, 4.0
for _ in range(8):
    level.value = (low + high) / 2
    problem.solve(solver="CLARABEL")
    low, high = (level.value, high) if problem.status == "optimal" else (low, level.value)

# The solver's word proves nothing, and `sos` does.
proof = moments.sos(falling, on=low >= V)
print(f"V ≤ {low}: {proof.status}, and the checker says {proof.certificate.verify()}")

speed = sympy.lambdify([(x, y)], flow)
cycle = solve_ivp(lambda _, z: speed(z), (0, -40), [2, 0], t_eval=np.linspace(-33, -40, 400), rtol=1e-8).y
grid = np.meshgrid(np.linspace(-3, 3, 200), np.linspace(-3, 3, 200))
figure, axes = plt.subplots(figsize=(4.6, 4.4), layout="constrained")
axes.streamplot(*grid, *speed(grid), color="0.75", linewidth=0.6, arrowsize=0.7)
axes.contourf(*grid, sympy.lambdify((x, y), V)(*grid), levels=[0, low], colors=["#9ecae1"])
axes.plot(*cycle, color="#cb181d", label="the true boundary")
axes.fill([], [], color="#9ecae1", label=f"proved: V ≤ {low}")
axes.set(title="A region of attraction", xlabel="x", ylabel="y")
axes.legend(loc="upper left", framealpha=1)
figure.savefig("region_of_attraction.png", dpi=100)

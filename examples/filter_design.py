"""Design a low-pass filter whose response is bounded at every frequency, not just on a grid, and draw it.

A symmetric filter of 2n + 1 taps has the response Σ cₖ·cos kω. With x = cos ω that is Σ cₖ·Tₖ(x), a polynomial,
and each band is an interval of x.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import sympy

import moments

x, n, ripple = sympy.Symbol("x"), 15, 0.01
passing, stopping = "0.8 <= x <= 1", "-1 <= x <= 0.5"  # up to 0.205π, and from π/3 on

c, leak = cp.Variable(n + 1), cp.Variable()
H = moments.AffinePolynomial({sympy.chebyshevt(k, x): c[k] for k in range(n + 1)})
constraints = []
for sign in (1, -1):
    constraints += moments.sos_constraint(sign * (H - 1) + ripple, on=passing)
    constraints += moments.sos_constraint(sign * H + leak, on=stopping)
cp.Problem(cp.Minimize(leak), constraints).solve(solver="CLARABEL")

# With a small margin, the stop band of exactly these coefficients is proved.
limit = 1.01 * leak.value
response = sum(sympy.Rational(value) * sympy.chebyshevt(k, x) for k, value in enumerate(c.value))
proved = all(moments.sos(sympy.Rational(limit) + sign * response, on=stopping) for sign in (1, -1))
print(f"{2 * n + 1} taps; the stop band is below {20 * np.log10(limit):.1f} dB; proved: {proved}")

omega = np.linspace(0, np.pi, 2000)
gain = np.abs(np.cos(np.outer(omega, range(n + 1))) @ c.value)
figure, axes = plt.subplots(figsize=(5.6, 3.4), layout="constrained")
axes.plot(omega / np.pi, 20 * np.log10(gain), color="#08519c", label="response")
axes.hlines(20 * np.log10(limit), 1 / 3, 1, color="#cb181d", linewidth=1, label="proved limit")
axes.set(
    title=f"A low-pass filter of {2 * n + 1} taps", xlabel="frequency / π", ylabel="gain (dB)", ylim=(-80, 5)
)
axes.legend()
figure.savefig("filter_design.png", dpi=100)

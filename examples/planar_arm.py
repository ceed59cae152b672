"""Inverse kinematics of a planar arm with joint limits: reach a target, or prove how near the hand can come.

A local solver that stops short cannot tell a bad start from a target out of reach. The bound can.
"""

import matplotlib.pyplot as plt
import numpy as np
import sympy

import moments

angles = sympy.symbols("shoulder elbow wrist")
lengths = [1, sympy.Rational(4, 5), sympy.Rational(1, 2)]
limits = dict(zip(angles, [(0, sympy.pi / 2), (-sympy.pi / 2, sympy.pi / 2), (-1, 1)], strict=True))

joints = [sympy.zeros(2, 1)]
for count, length in enumerate(lengths, 1):
    heading = sum(angles[:count])
    joints.append(joints[-1] + length * sympy.Matrix([sympy.cos(heading), sympy.sin(heading)]))

figure, axes = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
drawn = sympy.lambdify(angles, sympy.Matrix.hstack(*joints))
samples = np.random.default_rng(0).uniform(*np.array(list(limits.values()), float).T, (4000, 3))
axes.plot(
    *np.transpose([drawn(*sample)[:, -1] for sample in samples]), ".", color="0.88", label="within reach"
)

for target in [(1.7, 0.4), (-1.2, 0.4)]:
    miss = joints[-1] - sympy.Matrix(target).applyfunc(sympy.nsimplify)  # exact, so that squares cancel
    result = moments.minimize(miss.dot(miss), variables=angles, bounds=limits)
    least = np.sqrt(max(result.bound, 0))
    print(f"target {target}: {result.status}, no pose comes nearer than {least:.4f}")
    print("    angles in degrees:", np.degrees(result.points[0]).round(1))
    label = f"proved to miss by {least:.3f}" if least else "reached"
    (arm,) = axes.plot(*drawn(*result.points[0]), "o-", linewidth=3, label=label)
    axes.plot(*target, "*", color=arm.get_color(), markersize=16, markeredgecolor="black")

axes.set_aspect("equal")
axes.legend(loc="lower left")
figure.savefig("planar_arm.png", dpi=90)

"""The absolute pose as a polynomial problem for `moments.minimize`: the last resort, where errors are gross.

As in `pose_proof`, the pose is divided by the depth of the centroid. Here M is quadratic in a quaternion of any
length, and each error is an unknown w with w·depth = numerator. The data go in as exact rationals.
"""

import math
from typing import Any

import numpy as np
import sympy

import moments
from geometry.estimators.pose_descent import Sightings
from moments.support.arrays import Floats

# What the bounds on the unknowns are widened by, for their own rounding.
_SAFETY = 1.01


def relax_pose(seen: Sightings, cutoff: float, **options: Any) -> tuple[float, Floats]:
    """A bound, at most `cutoff`, on every pose with its points in front; and (k, 12) poses to descend from."""
    exact = np.vectorize(sympy.Rational, otypes=[object])
    centre = exact(seen.points).sum(axis=0) / len(seen.points)
    centred = exact(seen.points) - centre
    # The first bound on s in `pose_proof`, with L = `length`. In this unit of X, s is at most 1.
    slack = math.sqrt(cutoff) * np.linalg.norm(np.linalg.inv(seen.A))
    length = _SAFETY * math.hypot(1, np.linalg.norm(seen.coordinates, axis=1).max() + slack)
    unit = _power_above(2 * length / np.linalg.norm(centred.astype(float), axis=1).mean())
    scale = _power_above(math.sqrt(cutoff))

    a, b, c, d, t1, t2 = pose = sympy.symbols("a b c d t1 t2")
    errors = sympy.symbols(f"w:{seen.pixels.size}")
    cross = np.array([[0, -d, c], [d, 0, -b], [-c, b, 0]])
    M = (a * a + b * b + c * c + d * d) * np.eye(3, dtype=int) + 2 * (a * cross + cross @ cross)
    Y = centred * unit @ M.T + [t1, t2, 1]
    numerators = (Y[:, :2] @ exact(seen.A).T - exact(seen.pixels) * Y[:, 2:]) / scale
    equations = numerators - np.reshape(errors, (-1, 2)) * Y[:, 2:]
    constraints = [sympy.Eq(sympy.expand(side), 0) for side in equations.ravel()]
    constraints += [sympy.Ge(sympy.expand(depth), 0) for depth in Y[:, 2]]
    bounds = (
        dict.fromkeys((b, c, d, *errors), (-1, 1)) | {a: (0, 1)} | dict.fromkeys((t1, t2), (-length, length))
    )
    # The factor 4 puts the optimum above 1, where the tolerance is relative.
    objective = 4 * sum(error * error for error in errors)
    found = moments.minimize(
        objective, constraints, variables=[*pose, *errors], bounds=bounds, tol=2e-7, **options
    )

    to_numbers, poses = sympy.lambdify(pose[:4], sympy.Matrix(M)), []
    for point in found.points:
        if (s := point[:4] @ point[:4]) > 0:
            R = to_numbers(*point[:4]) / s
            poses.append(
                [*R.T.ravel(), *(np.append(point[4:6], 1) / (s * float(unit)) - R @ centre.astype(float))]
            )
    # A numerical bound holds only on some box of the solver's choosing.
    bound = found.bound if found.proof != "numerical" and 0 < found.bound < math.inf else 0.0
    return min(bound * float(scale**2 / 4), cutoff), np.reshape(poses, (-1, 12))


def _power_above(value: float) -> sympy.Rational:
    return sympy.Integer(2) ** math.frexp(value)[1]

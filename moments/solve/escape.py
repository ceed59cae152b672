"""shim: use primal.rays"""

from typing import Any

from moments.primal.rays import falling_curves
from moments.proof.curve import Curve


def find_curve(problem: Any, frame: Any, runaways: Any, points: Any, deadline: float) -> Curve | None:
    curves = (Curve(problem, guess) for guess in falling_curves(problem, frame, runaways, points))
    return next(filter(Curve.verify, curves), None)

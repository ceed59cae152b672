"""The variables that a user wrote, and how each stands among a problem's real columns."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from moments.algebra.expression import shortened
from moments.support.errors import InputError


@dataclass(frozen=True)
class Unknown:
    """A "real" has one column, a "complex" its two parts, and an "angle" t the cosine and sine of rate·t."""

    name: str
    kind: str
    columns: tuple[int, ...]
    rate: float = 1.0
    arc: tuple[float, float] = (-math.inf, math.inf)

    def value(self, x: Sequence[float]) -> float | complex:
        if self.kind == "real":
            return x[self.columns[0]]
        point = complex(*(x[column] for column in self.columns))
        if self.kind == "complex":
            return point
        (low, high), period = self.arc, math.tau / self.rate
        # Of the angles with this sine and cosine, the one in the turn nearest to 0 that the arc allows.
        half = min(period, high - low) / 2
        middle = min(max(0.0, low + half), high - half)
        angle = middle + math.remainder(cmath.phase(point) / self.rate - middle, period)
        return min(max(angle, low), high)

    def coordinates(self, value: complex) -> tuple[float, ...]:
        if self.kind != "complex" and value.imag:
            raise InputError(f"start gives the real variable {self.name} the complex value {value}")
        point = cmath.rect(1, self.rate * value.real) if self.kind == "angle" else value
        return (point.real, point.imag)[: len(self.columns)]


def start_values(start: Any, names: Sequence[str]) -> list[complex]:
    """A finite number for each name, from a dict by symbol or name, or from an array in this order."""
    if isinstance(start, Mapping):
        by_name = {str(key): value for key, value in start.items()}
        if strangers := by_name.keys() - set(names):
            raise InputError(f"start names {shortened(min(strangers))}, which is not among the variables")
        if missing := [name for name in names if name not in by_name]:
            raise InputError(f"start has no value for {shortened(', '.join(missing))}")
        start = [by_name[name] for name in names]
    try:
        values = np.array(start, complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"start must be a dict or an array of numbers, not {shortened(start)}") from None
    if values.size != len(names) or values.squeeze().ndim > 1:
        wanted = f"one number for each of {shortened(', '.join(names))}"
        raise InputError(f"start has shape {values.shape}, and needs {wanted}")
    for name, value in zip(names, values.flat, strict=True):
        if not np.isfinite(value):
            raise InputError(f"start must be finite, and its value for {name} is not")
    return values.ravel().tolist()

"""What the errors of a fit say about the noise, by which degeneracies and rivals are judged.

These rules decide warnings and rankings, never a certificate. They take the errors to be Gaussian.
"""

import math
from functools import lru_cache
from typing import NamedTuple

# The chance that noise alone passes for evidence.
_RISK = 0.01
# As a share of the image's size. Smaller errors are rounding, or those of pixels printed with five decimals.
_LEAST_DEVIATION = 1e-8
# A pose is ambiguous if it can turn this far within the noise.
LOOSE_ANGLE = math.radians(10)
# Points thicker than this share of their width are never called planar or collinear: errors that large are outliers.
THIN = 0.02


class Noise(NamedTuple):
    """The least `cost` of a model, in squared pixels, and the count of its equations less its parameters."""

    cost: float
    freedom: int
    image_size: float

    @property
    def variance(self) -> float:
        return max(self.cost / max(self.freedom, 1), (_LEAST_DEVIATION * self.image_size) ** 2)

    def excess(self, extra: int) -> float:
        """How much more a true model with `extra` fewer parameters may cost, by Fisher's test."""
        return extra * self.variance * _quantile(extra, max(self.freedom, 1))

    def margin(self, parameters: int) -> float:
        """How much more than the best fit the truth may cost, if it is another minimum.

        Two minima see different parts of the noise. Their costs differ with a deviation of up to 2σ²√freedom.
        """
        return self.excess(parameters) + 4 * self.variance * math.sqrt(max(self.freedom, 0))


@lru_cache(maxsize=4096)
def _quantile(extra: int, freedom: int) -> float:
    from scipy.special import fdtri

    return float(fdtri(extra, freedom, 1 - _RISK))

"""The cubic forms that vanish at fundamental and at essential matrices, as symmetric 9×9×9 tensors of integers."""

from functools import cache
from itertools import permutations

import numpy as np

from moments.support.arrays import Floats


@cache
def fundamental_cubics() -> Floats:
    """(1, 9, 9, 9): 6 det F."""
    signs = np.cross(np.eye(3)[:, None], np.eye(3))
    return np.einsum("ace,bdf->abcdef", signs, signs).reshape(1, 9, 9, 9)


@cache
def essential_cubics() -> Floats:
    """(10, 9, 9, 9): 6 det E, and the entries of 6(2EEᵀE − ‖E‖²E)."""
    same = [np.eye(3)] * 4
    product = np.einsum("ia,bd,ce,fj->ijabcdef", *same)
    scaled = np.einsum("ac,bd,ie,jf->ijabcdef", *same)
    cubics = (2 * product - scaled).reshape(9, 9, 9, 9)
    symmetric = sum(cubics.transpose(0, *order) for order in permutations((1, 2, 3)))
    return np.concatenate([fundamental_cubics(), symmetric])

"""A sum-of-squares identity as constraints inside somebody else's CVXPY problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from moments.algebra.expression import shortened
from moments.relaxation.program import Identity, Program
from moments.support.arrays import Floats
from moments.support.errors import InputError


def is_cvxpy(value: object) -> bool:
    import cvxpy as cp

    return isinstance(value, cp.Expression)


def new_vector(size: int) -> Any:
    import cvxpy as cp

    return cp.Variable(size)


def checked_scalar(expression: Any) -> Any:
    """The expression as a vector with one entry."""
    if expression.size != 1 or not expression.is_affine() or expression.is_complex():
        raise InputError(
            f"a coefficient must be a real, affine CVXPY scalar, and {shortened(expression)} is not"
        )
    return expression.flatten(order="C")


def combined(known: Floats, matrix: sparse.csr_array, entries: Sequence[tuple[Any, int]]) -> Any:
    """known + matrix·w, where each item of w is an entry (vector, index) of a CVXPY vector."""
    import cvxpy as cp

    vectors = {id(vector): vector for vector, _ in entries}
    if not vectors:
        return cp.Constant(known)
    edges = np.cumsum([0, *(vector.size for vector in vectors.values())])
    starts = dict(zip(vectors, edges[:-1], strict=True))
    columns = [starts[id(vector)] + index for vector, index in entries]
    picks = sparse.csr_array(
        (np.ones(len(columns)), (range(len(columns)), columns)), (len(columns), edges[-1])
    )
    return (matrix @ picks) @ cp.hstack(list(vectors.values())) + known


class EmbeddedIdentity:
    """`constraints` say that the coefficients are what the program's blocks and multipliers make."""

    def __init__(self, program: Program, coefficients: Any) -> None:
        import cvxpy as cp

        layout, self._gram_count = program.layout, len(program.layout.weights)
        operator = sparse.hstack([program.gram_map, program.multiplier_map], format="csr")
        self._unknowns = cp.Variable(operator.shape[1]) if operator.shape[1] else None
        made = 0 if self._unknowns is None else operator @ self._unknowns
        self.constraints = [coefficients == made] if operator.shape[0] else []
        # One constraint a block: a batch would need a backend that the user's solve may not select.
        for batch in layout.batches:
            assert self._unknowns is not None
            if batch.size == 1:
                self.constraints.append(self._unknowns[batch.entries] >= 0)
            else:
                blocks = (
                    self._unknowns[block.ravel()].reshape(block.shape, order="C") for block in batch.positions
                )
                self.constraints += map(cp.PSD, blocks)

    @property
    def identity(self) -> Identity | None:
        """None until a solve has given the unknowns values."""
        values = np.zeros(0) if self._unknowns is None else self._unknowns.value
        return None if values is None else Identity(0.0, *np.split(values, [self._gram_count]))

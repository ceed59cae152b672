"""LDLᵀ of a sparse symmetric matrix, without pivoting: by QDLDL, or by LAPACK if the matrix is nearly full."""

import numpy as np
import qdldl
from scipy import linalg, sparse

from geometry.graphs.tolerances import RIDGE
from moments.support.arrays import Floats, Ints

# LAPACK is the faster if the factor holds this share of a full triangle, as it will if the matrix holds the next.
_FULL_FACTOR, _FULL_MATRIX = 0.15, 0.1
_DENSE_NODES = range(150, 5000)


def fills_in(laplacian: sparse.csr_array) -> bool:
    """Whether the factors of matrices on this graph are nearly full. Its Laplacian is the cheapest to try."""
    nodes = laplacian.shape[0]
    if nodes not in _DENSE_NODES:
        return False
    return (
        laplacian.nnz > _FULL_MATRIX * nodes**2
        or 2 * Factor(laplacian).parts()[0].nnz > _FULL_FACTOR * nodes**2
    )


class Factor:
    """Only the lower triangle of the matrix is read. LinAlgError says that it is seen not to be definite."""

    def __init__(self, matrix: sparse.csr_array, dense: bool = False) -> None:
        self.order = matrix.shape[0]
        self._cholesky = None
        if dense:
            self._cholesky = linalg.cholesky(
                matrix.toarray(order="F"), lower=True, overwrite_a=True, check_finite=False
            )
            return
        try:
            self._solver = qdldl.Solver(_upper_by_columns(matrix), upper=True)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    @classmethod
    def of_semidefinite(cls, matrix: sparse.csr_array, dense: bool) -> "Factor":
        """For a matrix that would be definite but for rounding. Its diagonal is raised a little."""
        ridge = RIDGE
        while True:
            raised = matrix.copy()
            raised.setdiag((1 + ridge) * matrix.diagonal())
            try:
                return cls(raised, dense)
            except np.linalg.LinAlgError:
                if ridge > 1:
                    raise
                ridge *= 1e3

    def solve(self, right: Floats) -> Floats:
        """`right` may have any shape that holds the matrix's rows first, and then its own columns."""
        columns = right.reshape(self.order, -1)
        if self._cholesky is not None:
            return linalg.cho_solve((self._cholesky, True), columns, check_finite=False).reshape(right.shape)
        return np.column_stack([self._solver.solve(column) for column in columns.T]).reshape(right.shape)

    def is_definite(self) -> bool:
        return self._cholesky is not None or bool((self._solver.factors()[1] > 0).all())

    def parts(self) -> tuple[sparse.csc_array, Floats, Ints]:
        """L, D and p, with matrix[p][:, p] ≈ L diag(D) Lᵀ. L holds its diagonal. D may have any signs."""
        if self._cholesky is not None:
            return sparse.csc_array(self._cholesky), np.ones(self.order), np.arange(self.order)
        below, D, p = self._solver.factors()
        return sparse.csc_array(below) + sparse.eye_array(self.order, format="csc"), D, p


def _upper_by_columns(matrix: sparse.csr_array) -> sparse.csc_matrix:
    """The transpose of the lower triangle, more quickly than `sparse.triu`. No row may be empty."""
    kept = matrix.indices <= np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    starts = np.append(0, np.cumsum(np.add.reduceat(kept, matrix.indptr[:-1], dtype=np.int64)))
    return sparse.csc_matrix((matrix.data[kept], matrix.indices[kept], starts), matrix.shape)

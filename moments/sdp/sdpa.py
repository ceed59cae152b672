"""The sparse SDPA format: minimise c·y subject to Σ yₖFₖ − F₀ ⪰ 0, in blocks.

The format has no equalities and no constant term. So the mass is replaced by 1 where that is the whole
normalisation, each other equality becomes two opposite inequalities, and a constant in the objective is a last
variable that is bounded below by it.
"""

import numpy as np
from scipy import sparse

from moments.algebra import monomials as mono
from moments.relaxation.program import Program


def sdpa_text(program: Program, title: str) -> str:
    layout, count = program.layout, len(program.objective)
    plain_mass = program.denominator[0] == 1 and np.count_nonzero(program.denominator) == 1
    # Matrices are indexed [k, entry], and row 0 holds the part that no variable multiplies.
    variables = sparse.eye_array(count) if plain_mass else sparse.eye_array(count + 1, count, k=-1)
    blocks = variables @ program.gram_map @ sparse.diags_array(1 / layout.weights)
    vanishing = variables @ program.multiplier_map
    if not plain_mass:
        vanishing = sparse.hstack(
            [vanishing, sparse.csr_array(np.append(-1.0, program.denominator)[:, None])]
        )
    costs = variables @ program.objective
    constant = sparse.csr_array(([-costs[0], 1.0], ([0, len(costs)], [0, 0])))
    diagonal = sparse.vstack(
        [sparse.hstack([vanishing, -vanishing]), sparse.csr_array((1, 2 * vanishing.shape[1]))]
    )
    diagonal = sparse.hstack([diagonal, constant]).tocoo()

    block_of_row, place = mono.ragged_range(layout.sizes)
    left, right = layout.pairs
    square = blocks.tocoo()
    columns = [
        np.concatenate([square.row, diagonal.row]),
        np.concatenate([block_of_row[left[square.col]], np.full(diagonal.nnz, len(layout.sizes))]) + 1,
        np.concatenate([place[left[square.col]], diagonal.col]) + 1,
        np.concatenate([place[right[square.col]], diagonal.col]) + 1,
    ]
    values = np.concatenate([square.data, diagonal.data]) * np.where(columns[0] == 0, -1.0, 1.0)
    entries = sorted(zip(*(column.tolist() for column in (*columns, values)), strict=True))
    lines = [
        f'"{title}',
        str(len(costs)),
        str(len(layout.sizes) + 1),
        " ".join(map(str, [*layout.sizes.tolist(), -diagonal.shape[1]])),
        " ".join(map(repr, [*costs[1:].tolist(), 1.0])),
        *(" ".join(map(repr, entry)) for entry in entries if entry[-1]),
    ]
    return "\n".join(lines) + "\n"

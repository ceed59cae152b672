"""Bounding a node again, by a stronger relaxation, once splitting it has cost more than that would.

The candidate is the highest node above the weakest leaf that has not been tried, so one success can close a whole
subtree. The share of the work that such tries get rises when one pays, and falls when one does not.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from moments.branching.proof import faces_of
from moments.branching.records import Strengthened, box_after
from moments.branching.tree import Tree
from moments.model.problem import Problem
from moments.presolve.lowering import Quadratic
from moments.presolve.reformulation import BoundProof
from moments.support.arrays import Floats

_LEAST_SHARE, _FIRST_SHARE, _MOST_SHARE = 0.02, 1.0, 3.0  # times the work of the trees
_PAYS = 0.5  # of the gap below a node
_SET_UP = 1.0  # short searches do not wait for the hierarchy's imports
_BUILD, _BUILD_FOR_A_TERM = 0.02, 3e-4


class Stronger(Protocol):
    """A relaxation that is built, and not yet solved."""

    @property
    def work(self) -> float: ...

    @property
    def proof_bytes(self) -> int: ...

    def bound(self, cutoff: float) -> tuple[float, BoundProof] | None: ...


Builder = Callable[[Problem], Stronger | None]


class _Candidate(NamedTuple):
    tree: Tree
    number: int
    ends: Floats
    relaxation: Stronger


class Strengthener:
    def __init__(self, model: Quadratic, build: Builder) -> None:
        self._model, self._build = model, build
        self._build_work = _BUILD + _BUILD_FOR_A_TERM * sum(map(len, model.problem.polynomials))
        self._tried: set[tuple[Tree, int]] = set()
        self._candidate: _Candidate | None = None
        self.work, self._allowed, self._seen, self._share = 0.0, -_SET_UP, 0.0, _FIRST_SHARE

    def take_turn(self, tree: Tree, tree_work: float, cutoff: float) -> None:
        """Build or solve one relaxation, if the work of the trees has earned it."""
        self._allowed += self._share * (tree_work - self._seen)
        self._seen, credit = tree_work, self._allowed - self.work
        if self._candidate is None:
            if credit > self._build_work and math.isfinite(cutoff):
                self._prepare(tree)
        elif credit > self._candidate.relaxation.work:
            self._solve(*self._candidate, cutoff)

    def _prepare(self, tree: Tree) -> None:
        if (leaf := tree.weakest) is None:
            return
        above = (leaf.number >> levels for levels in range(leaf.depth, 0, -1))
        if (number := next((k for k in above if (tree, k) not in self._tried), None)) is None:
            return
        self._tried.add((tree, number))
        self.work += self._build_work
        ends = self._box(tree, number)
        if (stronger := self._build(self._restricted(ends))) is None:
            self._judge(has_paid=False)
        else:
            self._candidate = _Candidate(tree, number, ends, stronger)

    def _solve(self, tree: Tree, number: int, ends: Floats, stronger: Stronger, cutoff: float) -> None:
        self._candidate = None
        if (known := tree.bound_below(number)) >= cutoff:
            return
        self.work += stronger.work
        value, proof = stronger.bound(cutoff) or (-math.inf, None)
        if proof is not None and value > known:
            tree.strengthen(number, Strengthened(value, ends, proof, stronger.proof_bytes))
        self._judge(has_paid=cutoff - value < (1 - _PAYS) * (cutoff - known))

    def _judge(self, has_paid: bool) -> None:
        self._share = _MOST_SHARE if has_paid else max(_LEAST_SHARE, self._share / 4)

    def _box(self, tree: Tree, number: int) -> Floats:
        """A node's box before its split, replayed from the root. The checker rounds integers' ends too."""
        ends, model = self._model.ends, self._model
        for levels in range(number.bit_length() - 1, -1, -1):
            side = (number >> (levels - 1)) % 2 if levels else None
            ends = box_after(tree.log[number >> levels], ends, side, model.integers)
        whole = np.isin(np.arange(len(ends)) % model.count, model.integers)
        return np.where(whole, np.ceil(ends), ends)

    def _restricted(self, ends: Floats) -> Problem:
        limits = self._model.limits
        return replace(
            self._model.problem,
            inequalities=(*limits.inequalities, *faces_of(self._model, ends)),
            equalities=tuple(limits.equalities),
        )

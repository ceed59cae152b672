"""Real matches, and a search for the best F that shares no code with the estimator. Tests use both too."""

from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import geometry
from geometry.io.pairs import view_pairs

OXFORD_SETS = ("dinosaur", "corridor", "house", "library", "merton1")


def oxford_pairs(shared: Path) -> dict:
    """(x1, x2) for each (set, view, view) with eight or more matches."""
    return {
        (name, *views): matches
        for name in OXFORD_SETS
        for views, matches in view_pairs(geometry.read_scene(shared / "data" / "vgg" / name).tracks, 8)
    }


def adelaide_pair(shared: Path, name: str) -> tuple:
    """x1, x2 and the data set's labels: 0 for an outlier, else the structure."""
    table = np.loadtxt(shared / "data" / "adelaidermf" / f"{name}.csv", delimiter=",", skiprows=1)
    return table[:, :2], table[:, 2:4], table[:, 4].astype(int)


def adelaide_structures(shared: Path) -> list:
    """(x1, x2) for each labelled plane or rigid motion."""
    pairs = [adelaide_pair(shared, path.stem) for path in sorted(shared.glob("data/adelaidermf/*.csv"))]
    return [(x1[labels == k], x2[labels == k]) for x1, x2, labels in pairs for k in set(labels) - {0}]


def f1_score(found: np.ndarray, true: np.ndarray) -> float:
    return 2 * (found & true).sum() / (found.sum() + true.sum())


def similarity(x: np.ndarray) -> np.ndarray:
    scale = np.sqrt(2) / np.linalg.norm(x - x.mean(axis=0), axis=1).mean()
    return np.array([[scale, 0, -scale * x[:, 0].mean()], [0, scale, -scale * x[:, 1].mean()], [0, 0, 1]])


def design_matrix(x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
    q1, q2 = (np.column_stack([x, np.ones(len(x))]) @ similarity(x).T for x in (x1, x2))
    return np.einsum("ni,nj->nij", q2, q1).reshape(-1, 9)


def brute_force_cost(x1: np.ndarray, x2: np.ndarray, samples: int = 1000) -> float:
    """The least cost over a spiral of epipoles on the half sphere, after a simplex search from the best."""
    factor = np.linalg.qr(design_matrix(x1, x2), mode="r").reshape(-1, 3, 3)

    def cost(angles):
        # The rows of F lie in the plane perpendicular to the epipole, so the best F is a singular vector.
        (sin_a, sin_b), (cos_a, cos_b) = np.sin(angles), np.cos(angles)
        plane = np.array([[cos_a * cos_b, cos_a * sin_b, -sin_a], [-sin_b, cos_b, 0 * sin_a]]).T
        restricted = factor.reshape(-1, 3) @ plane
        return np.linalg.svd(restricted.reshape(*np.shape(sin_a), -1, 6), compute_uv=False)[..., -1] ** 2

    turns = np.arange(samples) + 0.5
    grid = np.array([np.arccos(turns / samples), turns * np.pi * (3 - np.sqrt(5))])
    # The best basin can be narrower than the spiral's spacing. It then lies by the two cheapest axes.
    axes = np.linalg.svd(factor.reshape(-1, 9))[2][-2:].reshape(2, 1, 3, 3)
    mixes = np.pi * turns[::2, None, None] / samples
    x, y, z = np.linalg.svd(np.cos(mixes) * axes[0] + np.sin(mixes) * axes[1])[2][:, 2].T
    grid = np.hstack([grid, [np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)]])
    start = grid[:, cost(grid).argmin()]
    options = {"xatol": 1e-7, "fatol": np.inf, "initial_simplex": start + 0.02 * np.eye(3, 2)}
    return float(minimize(cost, start, method="Nelder-Mead", options=options).fun)


def sampson_errors(F: np.ndarray, x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
    q1, q2 = (np.column_stack([x, np.ones(len(x))]) for x in (x1, x2))
    return (q2 @ F * q1).sum(axis=1) / np.linalg.norm(np.hstack([(q2 @ F)[:, :2], (q1 @ F.T)[:, :2]]), axis=1)


def searched_sampson_cost(x1: np.ndarray, x2: np.ndarray, starts: int) -> float:
    """The best of PoseLib's refinements from mixtures of the matrices of least algebraic cost."""
    import poselib

    axes = np.linalg.svd(np.linalg.qr(design_matrix(x1, x2), mode="r"))[2][::-1]
    weights = np.random.default_rng(0).normal(size=(starts, 9)) * 0.4 ** np.arange(9)
    weights[0] = np.eye(9)[0]
    T1, T2, least = similarity(x1), similarity(x2), np.inf
    for start in (weights @ axes).reshape(-1, 3, 3):
        U, values, Vt = np.linalg.svd(start)
        F = T2.T @ (U[:, :2] * values[:2]) @ Vt[:2] @ T1
        F = poselib.refine_fundamental(x1, x2, F, {"loss_type": "TRIVIAL"})[0]
        least = min(least, float(np.square(sampson_errors(F, x1, x2)).sum()))
    return least

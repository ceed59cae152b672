"""Eight-point and global starts for two-view bundle adjustment.

The comparison of Bugarin et al. (2015), section 4. Each pair is reconstructed twice: from the certified F
(ours) and from the normalised eight-point F (the peer). Each simulated setting has 100 trials. Errors are RMS
reprojection errors in pixels, and two that agree to 1e-6 count as one minimum. The figures are means over the
pairs. `python -m benchmarks.bench_starts FOLDER` draws the plots.
"""

import sys
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

import numpy as np

import geometry
from benchmarks.harness import SHARED, Row, unpublished
from benchmarks.view_pairs import oxford_pairs

TRIALS = 100
NOISES = (0.25, 0.5, 1.0, 1.5, 2.0)
COUNTS = (10, 15, 25, 50, 100)
SAME = 1e-6
STARTS = {"auto": "global", "eight_point": "eight-point"}
# Each series varies one thing: (title, what varies, its values, the other settings).
SERIES = [
    *((f"{m} motion, 50 matches", "noise", NOISES, {"motion": m, "count": 50}) for m in ("large", "small")),
    *((f"{m} motion, 0.5 px", "count", COUNTS, {"motion": m, "noise": 0.5}) for m in ("large", "small")),
    ("large motion, 1 px", "count", COUNTS, {"motion": "large", "noise": 1.0}),
]
AXIS_NAMES = {"noise": "noise (px)", "count": "matches"}


def evaluate(pairs: Iterable[tuple]) -> np.ndarray:
    """The paper's three criteria, as (pair, start, criterion)."""

    def criteria(x1: np.ndarray, x2: np.ndarray, method: str) -> tuple:
        result = geometry.reconstruct_two_view(x1, x2, geometry.estimate_fundamental(x1, x2, method=method).F)
        return result.initial_rms, result.rms, result.iterations

    return np.array([[criteria(*pair, method) for method in STARTS] for pair in pairs])


@cache
def simulation(count: int, noise: float, motion: str) -> np.ndarray:
    pairs = (geometry.simulate.two_views(count, noise=noise, motion=motion, seed=k) for k in range(TRIALS))
    return evaluate((pair.x1, pair.x2) for pair in pairs)


def series(varied: str, values: tuple, settings: dict) -> list[np.ndarray]:
    return [simulation(**dict(sorted((settings | {varied: value}).items()))) for value in values]


@cache
def oxford() -> dict:
    pairs = oxford_pairs(SHARED)
    return dict(zip(pairs, evaluate(pairs.values()), strict=True))


def by_baseline(name: str) -> dict[int, np.ndarray]:
    """A sequence's pairs by how many frames apart they are. The dinosaur's 36 frames go round a circle."""
    groups: dict[int, list] = {}
    for (sequence, first, second), figures in oxford().items():
        if sequence == name:
            apart = min(second - first, 36 - second + first) if name == "dinosaur" else second - first
            groups.setdefault(apart, []).append(figures)
    return {apart: np.array(groups[apart]) for apart in sorted(groups)}


def comparison_row(what: str, figures: np.ndarray) -> Row:
    ours, peer = (
        f"{before:.4f} → {after:.4f} px in {steps:.1f} steps" for before, after, steps in figures.mean(axis=0)
    )
    lower = (figures[:, 0] < (1 - SAME) * figures[:, 1]).sum(axis=0)
    higher = (figures[:, 1] < (1 - SAME) * figures[:, 0]).sum(axis=0)
    words = (("starts lower", "higher"), ("ends lower", "higher"), ("fewer steps", "more"))
    counts = "; ".join(f"{a} {n}, {b} {m}" for (a, b), n, m in zip(words, lower, higher, strict=True))
    return Row(f"{what} ({len(figures)} pairs)", ours, peer, counts)


def rows() -> Iterator[Row]:
    for title, varied, values, settings in SERIES:
        what = f"{title}; {AXIS_NAMES[varied]} from {values[0]} to {values[-1]}"
        yield from unpublished([comparison_row(what, np.concatenate(series(varied, values, settings)))])
    yield comparison_row("small motion, 0.5 px, 10 matches", simulation(count=10, motion="small", noise=0.5))
    yield comparison_row("Oxford", np.array(list(oxford().values())))
    for name in ("dinosaur", "house"):
        groups = by_baseline(name)
        yield from unpublished([comparison_row(f"{name}, adjacent frames", groups[1])])
        distant = np.concatenate([figures for apart, figures in groups.items() if apart >= 4])
        yield comparison_row(f"{name}, 4 or more frames apart", distant)


def draw(columns: list[tuple], path: Path) -> None:
    """A column of mean errors and mean iterations for each (title, axis name, positions, figures there)."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.1 * len(columns), 5.2), layout="constrained")
    panels = figure.subplots(2, len(columns), sharex="col")
    for (errors, steps), (title, axis, positions, groups) in zip(panels.T, columns, strict=True):
        means = np.array([figures.mean(axis=0) for figures in groups])
        for start, name in enumerate(STARTS.values()):
            colour = f"C{start}"
            errors.plot(positions, means[:, start, 0], "o--", color=colour, ms=3, label=f"{name}, before")
            errors.plot(positions, means[:, start, 1], color=colour, lw=3 - 2 * start, label=f"{name}, after")
            steps.plot(positions, means[:, start, 2], "o-", color=colour, ms=3)
        errors.set(title=title, ylim=(0, None))
        steps.set(xlabel=axis, ylim=(0, 1.1 * means[..., 2].max()))
    panels[0, 0].set_ylabel("RMS reprojection error (px)")
    panels[1, 0].set_ylabel("iterations")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=80)


def main(folder: Path) -> None:
    simulated = [
        (title, AXIS_NAMES[name], values, series(name, values, rest)) for title, name, values, rest in SERIES
    ]
    draw(simulated, folder / "starts-simulated.png")
    groups = {name: by_baseline(name) for name in ("dinosaur", "house", "corridor")}
    real = [(name, "frames apart", list(group), list(group.values())) for name, group in groups.items()]
    draw(real, folder / "starts-oxford.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))

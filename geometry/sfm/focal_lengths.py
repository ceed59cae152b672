"""Focal lengths from fundamental matrices: K₂ᵀ F K₁ must have two equal singular values (Mendonça and Cipolla)."""

from dataclasses import replace

import numpy as np

from geometry.core.correspondences import Correspondences
from geometry.core.scene import Scene
from geometry.epipolar.fundamental import estimate_fundamentals
from geometry.sfm.sampling import agreeing_matches
from geometry.sfm.tolerances import LEAST_MATCHES
from moments.support.arrays import Bools, Floats, Ints

_PAIRS_OF_A_LENS = 40
_ZOOMS = np.geomspace(1 / 5, 5, 161)
_SWEEPS = 4
# A pair whose singular values differ by more than this share counts less and less.
_MISFIT = 0.01
# The pull towards the guess, which decides where the motion does not: in a translation, or an orbit.
_PULL = 0.1


def estimate_focal_lengths(found: Correspondences, guessed: Bools, threshold: float) -> Scene:
    """The views, with the focal lengths of the `guessed` lenses estimated."""
    views = found.views
    pairs, F, weights = _fundamentals(found, guessed, threshold)
    lenses, zooms = views.lens_of_view[pairs], np.ones(len(guessed))
    E = views.K[pairs[:, 1]].swapaxes(1, 2) @ F @ views.K[pairs[:, 0]]
    # All together first: one at a time cannot leave a guess that is wrong for all alike.
    groups = [np.flatnonzero(guessed), *np.flatnonzero(guessed)[:, None]]
    for group in groups[:1] + groups[1:] * _SWEEPS * (len(groups) > 2):
        moving = np.isin(lenses, group)
        if len(these := np.flatnonzero(moving.any(axis=1))):
            trials = np.where(moving[these], _ZOOMS[:, None, None], zooms[lenses[these]])
            costs = _misfits(E[these], trials) @ weights[these] / weights[these].sum()
            zooms[group] = _ZOOMS[np.argmin(costs + _PULL * np.log(_ZOOMS) ** 2)]
    zoomed = (
        lens.with_coefficients(zoom * lens.terms[:2]) if zoom != 1 else lens
        for lens, zoom in zip(views.lenses, zooms, strict=True)
    )
    return replace(views, lenses=tuple(zoomed))


def _fundamentals(found: Correspondences, guessed: Bools, threshold: float) -> tuple[Ints, Floats, Floats]:
    """The strongest pairs of each guessed lens, their matrices, and their weights."""
    order = np.argsort([-len(matches) for matches in found.matches], kind="stable")
    lenses, xy = found.views.lens_of_view[found.pairs[order]], found.undistorted(found.views)
    chosen = {
        pair
        for lens in np.flatnonzero(guessed)
        for pair in order[(lenses == lens).any(axis=1)][:_PAIRS_OF_A_LENS]
    }
    pixels = {pair: xy[found.matches[pair]] for pair in sorted(chosen)}
    pixels = {pair: x[agreeing_matches(x, None, threshold)] for pair, x in pixels.items()}
    pixels = {pair: x for pair, x in pixels.items() if len(x) >= LEAST_MATCHES}
    results = estimate_fundamentals([(x[:, 0], x[:, 1]) for x in pixels.values()]) if pixels else []
    sound = {
        pair: result.F for pair, result in zip(pixels, results, strict=True) if result.degeneracy is None
    }
    weights = np.sqrt([len(pixels[pair]) for pair in sound])
    return found.pairs[list(sound)], np.reshape(list(sound.values()), (-1, 3, 3)), weights


def _misfits(E: Floats, zooms: Floats) -> Floats:
    """(trials, pairs), for (trials, pairs, 2) factors on the two focal lengths."""
    scales = np.where([True, True, False], zooms[..., None], 1.0)
    zoomed = scales[:, :, 1, :, None] * E * scales[:, :, 0, None, :]
    gram = zoomed @ zoomed.swapaxes(2, 3)
    # For rank 2 this is ((σ₁² − σ₂²)/(σ₁² + σ₂²))².
    unevenness = 2 * np.square(gram).sum(axis=(2, 3)) / np.einsum("tpii->tp", gram) ** 2 - 1
    return np.log1p(np.maximum(unevenness, 0) / _MISFIT**2)

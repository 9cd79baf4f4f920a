"""Fields through given points: equation 7 of Xue et al. (2006), and the paper's two baselines."""

from typing import Any, Literal

import numpy as np
from scipy import ndimage

from knownbrain.core.errors import InputError
from knownbrain.core.grid import Grid
from knownbrain.core.volumes import Field
from knownbrain.variability.statistics import Statistics

Interpolant = Literal["tps", "gaussian"]
_WIDTHS_MM = (5, 7, 10, 14, 20, 28, 40, 56)
_FOLDS = 12


def vectors_at(field: Field, points: np.ndarray) -> np.ndarray:
    indices = field.grid.to_indices(points).T
    parts = (ndimage.map_coordinates(v.T, indices, order=1, mode="nearest") for v in field.data.T)
    return np.stack(list(parts), axis=1)


class Constraint:
    """Equation 7 is least squares in the scores, with lambda = 2 error^2, and is solved as such."""

    def __init__(
        self,
        statistics: Statistics,
        points: np.ndarray,
        targets: np.ndarray,
        error: float,
        *,
        coupled: bool,
    ) -> None:
        self._points, self._error = points, error
        self._mean = vectors_at(statistics.mean, points).ravel()
        self._wanted = (targets - points).ravel()
        indices = statistics.grid.to_indices(points)[:, ::-1]
        self._effect = statistics.fields.at(indices).reshape(len(self._wanted), -1)
        self._shared = statistics.covariance_with(self._effect, coupled)
        covariance = self._effect @ self._shared + error**2 * np.eye(len(self._wanted))
        self._weights = np.linalg.inv(covariance)

    def _towards(self, miss: np.ndarray) -> np.ndarray:
        """The likeliest change of the scores that makes up for a miss."""
        return np.asarray(self._shared @ (self._weights @ miss))

    def given(self, scores: np.ndarray, spread: float, rng: np.random.Generator) -> np.ndarray:
        """From a draw of the model, a draw given the landmarks. At no spread, the likeliest."""
        slip = spread * self._error * rng.standard_normal(len(self._wanted))
        return scores + self._towards(self._wanted - self._mean - self._effect @ scores - slip)

    def restoring(self, field: Field, scores: np.ndarray) -> np.ndarray:
        """The change of scores that takes a field's landmarks back to where `scores` put them."""
        now = vectors_at(field, self._points).ravel()
        return self._towards(self._mean + self._effect @ scores - now)


def interpolate(points: np.ndarray, targets: np.ndarray, grid: Grid, kind: Interpolant) -> Field:
    """An affine map plus radial functions, which takes each point to its target. It may fold."""
    if len(points) < 6 or np.linalg.svd(points - points.mean(axis=0))[1][2] < 1:
        raise InputError("Interpolation needs six landmarks or more, and not all in one plane.")
    if len(np.unique(points.round(2), axis=0)) < len(points):
        raise InputError("Two landmarks have the same place in the template. Keep one of them.")
    vectors = targets - points
    width = None
    if kind == "gaussian":
        width = min(_WIDTHS_MM, key=lambda mm: _held_out_error(points, vectors, mm))
    function = _radial(points, vectors, width)
    out = np.empty((*grid.shape, 3), np.float32, order="F")
    plane = grid.to_world(np.indices((*grid.shape[:2], 1)).reshape(3, -1).T)
    for k in range(grid.shape[2]):
        out[:, :, k] = function(plane + k * grid.affine[:3, 2]).reshape(*grid.shape[:2], 3)
    return Field(out, grid)


def _radial(points: np.ndarray, vectors: np.ndarray, width: float | None) -> Any:
    from scipy.interpolate import RBFInterpolator

    if width is None:  # in three dimensions, the kernel that bends least is |r|
        return RBFInterpolator(points, vectors, kernel="linear", degree=1)
    shape = 1 / (width * np.sqrt(2))
    return RBFInterpolator(points, vectors, None, 1e-9, "gaussian", shape, degree=1)


def _held_out_error(points: np.ndarray, vectors: np.ndarray, width: float) -> float:
    total = 0.0
    for fold in range(min(_FOLDS, len(points))):
        out = np.arange(len(points)) % _FOLDS == fold
        try:
            guess = _radial(points[~out], vectors[~out], width)(points[out])
        except np.linalg.LinAlgError:  # the rest lie in a plane, whatever the width
            continue
        total += float(np.linalg.norm(guess - vectors[out], axis=1).sum())
    return total

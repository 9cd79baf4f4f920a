"""Tensor phantoms, and tensor algebra by NumPy alone."""

import numpy as np
from phantoms import PLAIN, distance, points

import knownbrain as kb

ENTRY = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]
EIGENVALUES = np.array([1.4e-3, 0.55e-3, 0.45e-3])


def matrices(tensors):
    return tensors.data[..., ENTRY].astype(float)


def as_tensors(full, grid):
    return kb.Tensors(full[..., *np.triu_indices(3)], grid)


def eigenvalues(tensors):
    return np.linalg.eigvalsh(matrices(tensors))[..., ::-1]


def fa(values):
    return np.sqrt(1.5 * values.var(axis=-1) / np.maximum((values**2).mean(axis=-1), 1e-30))


def degrees_between(first, second):
    return np.degrees(np.arcsin(np.minimum(np.linalg.norm(np.cross(first, second), axis=-1), 1)))


def fibres(grid=PLAIN, values=EIGENVALUES):
    """A ball of helices, which no mirror maps onto itself. With its b0, and two labels."""
    x, y, z = np.moveaxis(points(grid), -1, 0)
    first = np.stack([-y + 0.1, x + 0.2, 5 + 0 * z], axis=-1)
    second = np.cross(first, [1, 0.3, 0.1])
    axes = np.stack([first, second, np.cross(first, second)], axis=-1)
    axes /= np.linalg.norm(axes, axis=-2, keepdims=True)
    inside = distance(grid) < 13
    full = (
        (axes * np.asarray(values)[..., None, :]) @ axes.swapaxes(-1, -2) * inside[..., None, None]
    )
    labels = kb.Labels(inside * np.where(x > 0, 7, 12), grid)
    return as_tensors(full, grid), kb.Image(inside * (1000 + 5 * x), grid), labels


def cohort(grid=PLAIN, values=EIGENVALUES, **options):
    tensors, b0, labels = fibres(grid, values)
    return kb.simulate_dwi(tensors, **{"b0": b0, "seg": labels, "directions": 6} | options)

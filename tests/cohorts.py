"""A made-up cohort whose fields come from a few known modes."""

import numpy as np
from phantoms import centred_grid, distance, head, points

import knownbrain as kb

GRID = centred_grid((30, 33, 28), (1.2, 1.2, 1.2))
BRAIN = distance(GRID) < 12
SHIFT = np.array([0.6, -0.4, 0.2])  # of the mean


def modes(grid=GRID):
    x = points(grid)
    ventricle = (x - [-3.1, 2.2, 1.1]) * np.exp(-(distance(grid, (-3.1, 2.2, 1.1)) ** 2) / 18)[
        ..., None
    ]
    waves = [np.sin(x[..., [(n + 1) % 3]] / 5 + n) * np.eye(3)[n] for n in range(3)]
    return np.array([0.04 * x, 0.15 * ventricle, *(0.35 * wave for wave in waves)])


def weights(count, seed=0):
    """With a mean of exactly 0, and exactly the identity as their covariance."""
    drawn = np.random.default_rng(seed).normal(size=(count, 5))
    return np.linalg.qr(drawn - drawn.mean(axis=0))[0] * np.sqrt(count - 1)


def field_of(own, grid=GRID):
    return kb.Field(SHIFT + np.tensordot(own, modes(grid), 1), grid)


def fields(count=15, grid=GRID):
    return [field_of(own, grid) for own in weights(count)]


def fitted(grid=GRID, **options):
    image, labels = head(grid)
    return kb.fit_variability(
        image, seg=labels, **{"fields": fields(grid=grid), "levels": 2} | options
    )

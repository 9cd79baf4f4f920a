"""The share of CSF, grey and white matter in each voxel of a T1 brain, by expectation-maximisation.

A voxel is one pure tissue, or a mix of CSF and grey or of grey and white matter in steps of an
eighth. Its prior comes from the template and from its neighbours (a mean-field Potts model).
Arrays of voxels have the tissue on their first axis, in the order CSF, grey, white.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from knownbrain.core.errors import InputError
from knownbrain.core.threads import run_jobs

_STEPS = 8
_RUNGS = np.arange(2 * _STEPS + 1)
_MIXES = np.maximum(1 - np.abs(_RUNGS[:, None] / _STEPS - np.arange(3)), 0).astype(np.float32)
# Pure CSF, its mixes with grey, pure grey, its mixes with white, pure white.
_KIND = 2 * (_RUNGS // _STEPS) + (_RUNGS % _STEPS > 0)
_TEMPLATE_WEIGHT, _TEMPLATE_FLOOR = 0.25, 0.1
_NEIGHBOUR_WEIGHT = 1.5
_SAMPLES = 60_000
_CHUNK = 16_384
_ROUNDS = 3
_TRACE = 0.02


@dataclass(frozen=True, eq=False)
class Mixture:
    """The intensity of each tissue, and how common each mix is."""

    means: np.ndarray
    variances: np.ndarray
    weights: np.ndarray

    def posterior(self, values: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
        """The probability of each mix (first axis) in each voxel."""
        mean, variance = (
            (_MIXES @ v).astype(np.float32)[:, None] for v in (self.means, self.variances)
        )
        log = np.einsum("mt,tn->mn", _MIXES, log_prior) - (values - mean) ** 2 / (2 * variance)
        log += np.log(self.weights[:, None] / np.sqrt(variance)).astype(np.float32)
        return _normalised(log)


def tissue_fractions(
    image: np.ndarray, mask: np.ndarray, prior: np.ndarray, *, pure: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Fractions (3, X, Y, Z) that sum to 1 in the mask, and the intensity of each tissue.

    With `pure`, the intensities are those of unmixed voxels. Without it they are the means of
    three classes that share out the mixed voxels, as in the common segmentation tools.
    """
    values = image[mask]
    low, high = np.percentile(values, [0.05, 99.5]).tolist()
    if not high > low:
        raise InputError("The brain has one intensity throughout. Give a T1-weighted scan.")
    values = (np.clip(values, low, high) - low) / (high - low)
    from_template = _TEMPLATE_WEIGHT * np.log(prior[:, mask] + np.float32(_TEMPLATE_FLOOR))
    some = slice(None, None, len(values) // _SAMPLES + 1)

    shares, mixture = _three_classes(values, mask, from_template)
    for _ in range(_ROUNDS):
        log_prior = from_template + _from_neighbours(shares, mask)
        mixture = _refit(mixture, values[some], log_prior[:, some], move_means=pure)
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(values), _CHUNK)]
        jobs = [partial(_expected, mixture, values[c], log_prior[:, c]) for c in chunks]
        shares = np.concatenate(run_jobs(jobs), axis=1)

    shares[shares < _TRACE] = 0
    fractions = np.zeros((3, *mask.shape), np.float32)
    fractions[:, mask] = shares / shares.sum(axis=0)
    return fractions, low + mixture.means * (high - low)


def _normalised(log: np.ndarray) -> np.ndarray:
    # The cut keeps clear of denormal numbers, which are slow.
    odds = np.exp(np.maximum(log - log.max(axis=0), -40))
    return odds / odds.sum(axis=0)


def _expected(mixture: Mixture, values: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
    return np.einsum("mt,mn->tn", _MIXES, mixture.posterior(values, log_prior))


def _from_neighbours(shares: np.ndarray, mask: np.ndarray) -> np.ndarray:
    def around(share: np.ndarray) -> np.ndarray:
        volume = np.zeros(mask.shape, np.float32)
        volume[mask] = share
        return ndimage.uniform_filter(volume, 3)[mask]

    return _NEIGHBOUR_WEIGHT * np.stack(run_jobs([partial(around, share) for share in shares]))


def _three_classes(
    values: np.ndarray, mask: np.ndarray, from_template: np.ndarray
) -> tuple[np.ndarray, Mixture]:
    """K-means, and then a few rounds of a Gaussian mixture in which no voxel is mixed."""
    counts, edges = np.histogram(values, 512, (0, 1))
    centres, means = (edges[1:] + edges[:-1]) / 2, np.array([0.2, 0.5, 0.8])
    for _ in range(100):
        nearest = np.digitize(centres, (means[1:] + means[:-1]) / 2)
        sizes = np.bincount(nearest, counts, 3)
        if sizes.min() < 0.002 * len(values):
            raise InputError("The brain does not show three tissues. Give a T1-weighted scan.")
        means = np.bincount(nearest, counts * centres, 3) / sizes
    nearest = np.digitize(values, (means[1:] + means[:-1]) / 2)
    shares = (nearest == np.arange(3)[:, None]).astype(np.float32)
    for _ in range(4):
        sizes = shares.sum(axis=1, keepdims=True)
        means = (shares * values).sum(axis=1, keepdims=True) / sizes
        squares = (values - means) ** 2
        variances = (shares * squares).sum(axis=1, keepdims=True) / sizes + np.float32(1e-4)
        fit = -squares / (2 * variances) - np.log(variances) / 2
        shares = _normalised(fit + from_template + _from_neighbours(shares, mask))
    weights = 0.2 / np.bincount(_KIND)[_KIND]
    return shares, Mixture(means.ravel(), variances.ravel() / 2, weights)


def _refit(
    mixture: Mixture, values: np.ndarray, log_prior: np.ndarray, *, move_means: bool
) -> Mixture:
    powers = np.stack([np.ones_like(values), values, values**2]).astype(np.float64)
    for _ in range(25 if move_means else 3):
        count, first, second = np.einsum("pn,mn->pm", powers, mixture.posterior(values, log_prior))
        means = mixture.means
        if move_means:
            weighted = _MIXES.T / (_MIXES @ mixture.variances)
            means = np.linalg.solve((weighted * count) @ _MIXES, weighted @ first)
        levels = _MIXES @ means
        squares = second - 2 * levels * first + levels**2 * count
        # With less noise than half a step, the fractions would come in steps.
        least = (np.diff(means).max() / (2 * _STEPS)) ** 2
        variances = np.maximum((_MIXES.T @ squares) / (_MIXES.T @ count), least)
        kinds = np.bincount(_KIND, count) / len(values) + 1e-3
        mixture = Mixture(means, variances, (kinds / np.bincount(_KIND))[_KIND])
    return mixture

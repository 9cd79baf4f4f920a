"""How far a lesion's intensity lies from white matter's. docs/lesions.md has the measurements."""

from typing import Any

import numpy as np

from knownbrain.changes.lesions.white_matter import ripples

# Larger lesions are darker in T1 and brighter in T2, and hardly brighter in FLAIR.
_WATER, _WATER_SPREAD, _WATER_BY_SIZE, _WATER_RANGE = 0.25, 0.45, 0.2, (0.08, 0.7)
_FLAIR, _FLAIR_SPREAD, _FLAIR_BY_SIZE, _FLAIR_RANGE = 0.5, 0.18, 0.06, (0.3, 0.75)
_CONFLUENT_WATER = 0.35
_CORRELATION, _TYPICAL_ML = 0.45, 0.05
_TEXTURE, _TEXTURE_MM = 0.08, 22


def separate_intensities(points: np.ndarray, ml: float, rng: np.random.Generator) -> dict[str, Any]:
    """The fields of a `Lesion` that decide its contrast."""
    first, second = rng.standard_normal(2)
    second = _CORRELATION * first + np.sqrt(1 - _CORRELATION**2) * second
    water = _WATER * np.exp(_WATER_SPREAD * first) * (ml / _TYPICAL_ML) ** _WATER_BY_SIZE
    flair = _FLAIR * np.exp(_FLAIR_SPREAD * second) * (ml / _TYPICAL_ML) ** _FLAIR_BY_SIZE
    return {
        "water": float(np.clip(water, *_WATER_RANGE)),
        "flair": float(np.clip(flair, *_FLAIR_RANGE)),
        "texture": _texture(points, rng),
    }


def confluent_intensities(points: np.ndarray, rng: np.random.Generator) -> dict[str, Any]:
    """Those of a large separate lesion, for want of a scan of an old person's."""
    return {"water": _CONFLUENT_WATER, "flair": _FLAIR, "texture": _texture(points, rng)}


def _texture(points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    waves = ripples(points, _TEXTURE_MM, rng)
    return (1 + _TEXTURE * (waves - waves.mean())).astype(np.float32)

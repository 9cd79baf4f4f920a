"""Brain MRI whose true change is known.

The public API is what `__all__` names. Each name is imported on first use, so that the command
line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from knownbrain._api import *  # noqa: F403

__version__ = "0.1.0"
__all__ = [  # noqa: F405
    "AccuracyError",
    "Dwi",
    "Field",
    "Gradients",
    "Grid",
    "Image",
    "InputError",
    "KnownbrainError",
    "Labels",
    "Landmarks",
    "Like",
    "Mechanics",
    "Pathology",
    "Prepared",
    "Rate",
    "RateMap",
    "RateTable",
    "Rendered",
    "Rescan",
    "Result",
    "Scan",
    "Scanner",
    "Sphere",
    "Surface",
    "Tensors",
    "TissueLook",
    "Truth",
    "VariabilityModel",
    "compose",
    "fit_variability",
    "invert",
    "jacobian",
    "load_field",
    "load_image",
    "load_labels",
    "load_prepared",
    "load_result",
    "load_surface",
    "load_tensors",
    "load_variability",
    "match_jacobian",
    "prepare",
    "render",
    "sample_variability",
    "save_field",
    "save_surface",
    "save_tensors",
    "save_volume",
    "simulate_atrophy",
    "simulate_dwi",
    "simulate_thinning",
    "unfold",
    "warp",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'knownbrain' has no attribute '{name}'")
    return getattr(import_module("knownbrain._api"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

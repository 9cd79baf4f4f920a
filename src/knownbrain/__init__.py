"""Brain MRI whose true change is known.

The public API is what `__all__` names. Each name is imported on first use, so that the command
line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from knownbrain._api import *  # noqa: F403
    from knownbrain._studies import *  # noqa: F403

__version__ = "0.1.0"
__all__ = [  # noqa: F405
    "AccuracyError",
    "Cluster",
    "Costs",
    "Dwi",
    "Field",
    "Gradients",
    "Grid",
    "Image",
    "InputError",
    "KnownbrainError",
    "Labels",
    "Landmarks",
    "LearnedLook",
    "Like",
    "Mechanics",
    "Pathology",
    "Power",
    "Prepared",
    "Rate",
    "RateMap",
    "RateTable",
    "Rendered",
    "Rescan",
    "Result",
    "Scan",
    "Scanner",
    "Scorecard",
    "Sphere",
    "StudyRun",
    "Surface",
    "Tensors",
    "TissueLook",
    "Trained",
    "Training",
    "Truth",
    "VariabilityModel",
    "compose",
    "estimate_study",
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
    "run_study",
    "sample_variability",
    "save_field",
    "save_surface",
    "save_tensors",
    "save_volume",
    "score",
    "simulate_atrophy",
    "simulate_dwi",
    "simulate_thinning",
    "train",
    "unfold",
    "warp",
]
# These need pydantic and SciPy's statistics, which a single simulation need not wait for.
_OF_STUDIES = (
    "Cluster",
    "Costs",
    "Power",
    "Scorecard",
    "StudyRun",
    "estimate_study",
    "run_study",
    "score",
)


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'knownbrain' has no attribute '{name}'")
    return getattr(
        import_module("knownbrain._studies" if name in _OF_STUDIES else "knownbrain._api"), name
    )


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

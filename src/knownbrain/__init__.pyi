# The public API. Every name here is a promise.
from .acquisition.learned.options import (
    LearnedLook as LearnedLook,
    LearnedRenderer as LearnedRenderer,
)
from .acquisition.learned.protocol import Training as Training
from .acquisition.options import Rescan as Rescan
from .acquisition.renderers.options import (
    TissueLook as TissueLook,
    TissueRenderer as TissueRenderer,
)
from .acquisition.scanner.options import Scanner as Scanner
from .anatomy.anatomy import Anatomy as Anatomy
from .anatomy.loading import load_anatomy as load_anatomy
from .benchmarking.run import benchmark as benchmark
from .changes.atrophy.change import Atrophy as Atrophy
from .changes.atrophy.mechanics import Mechanics as Mechanics
from .changes.atrophy.rates import (
    Like as Like,
    ObservedChange as ObservedChange,
    Rate as Rate,
    RateMap as RateMap,
    RateTable as RateTable,
    Sphere as Sphere,
)
from .changes.base import Change as Change
from .changes.diffusion.change import Diffusion as Diffusion
from .changes.diffusion.pathology import Pathology as Pathology
from .changes.lesions.change import Lesions as Lesions
from .changes.presets.change import BrainVolumeChange as BrainVolumeChange, Preset as Preset
from .changes.thinning.change import Thinning as Thinning
from .changes.variability.change import Landmarks as Landmarks, Variability as Variability
from .changes.variability.model import (
    VariabilityModel as VariabilityModel,
    load_variability as load_variability,
)
from .core.diffusion import Dwi as Dwi, Gradients as Gradients
from .core.errors import (
    AccuracyError as AccuracyError,
    InputError as InputError,
    KnownbrainError as KnownbrainError,
)
from .core.grid import Grid as Grid
from .core.surface import Surface as Surface
from .core.volumes import (
    DisplacementField as DisplacementField,
    Field as Field,
    Image as Image,
    Labels as Labels,
    Tensors as Tensors,
)
from .fields.algebra import compose as compose, invert as invert
from .fields.jacobian import jacobian as jacobian
from .fields.repair import match_jacobian as match_jacobian, unfold as unfold
from .fields.warp import warp as warp
from .formats.surfaces import load_surface as load_surface, save_surface as save_surface
from .formats.tensors import load_tensors as load_tensors, save_tensors as save_tensors
from .formats.volumes import load_image as load_image, load_labels as load_labels
from .formats.warps import load_field as load_field, save_field as save_field
from .formats.writing import save_volume as save_volume
from .loading import load_result as load_result
from .pipeline import simulate as simulate
from .recipes.atrophy import simulate_atrophy as simulate_atrophy
from .recipes.diffusion import simulate_dwi as simulate_dwi
from .recipes.prepare import prepare as prepare
from .recipes.render import render as render
from .recipes.thinning import simulate_thinning as simulate_thinning
from .recipes.variability import sample_variability as sample_variability
from .results.prepared import Prepared as Prepared, load_prepared as load_prepared
from .results.rendered import Rendered as Rendered
from .results.result import Result as Result
from .results.scan import Scan as Scan
from .runtime.cluster import Cluster as Cluster
from .scoring.options import Power as Power
from .scoring.score import score as score
from .scoring.scorecard import Scorecard as Scorecard
from .study.costs import Costs as Costs
from .study.run import (
    StudyRun as StudyRun,
    estimate_study as estimate_study,
    run_study as run_study,
)
from .training.networks.recipe import Trained as Trained, train as train
from .training.variability.fit import fit_variability as fit_variability
from .truth.measures import Measure as Measure
from .truth.table import Truth as Truth, TruthRow as TruthRow

__version__: str

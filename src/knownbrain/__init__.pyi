# The public API. Every name here is a promise.
from .appearance.learned.look import LearnedLook as LearnedLook
from .appearance.learned.protocol import Training as Training
from .appearance.scanner import Scanner as Scanner
from .appearance.tissue import TissueLook as TissueLook
from .atrophy.prescription import Rate as Rate, Sphere as Sphere
from .core.cluster import Cluster as Cluster
from .core.diffusion import Dwi as Dwi, Gradients as Gradients
from .core.errors import (
    AccuracyError as AccuracyError,
    InputError as InputError,
    KnownbrainError as KnownbrainError,
)
from .core.grid import Grid as Grid
from .core.surface import Surface as Surface
from .core.volumes import Field as Field, Image as Image, Labels as Labels, Tensors as Tensors
from .diffusion.pathology import Pathology as Pathology
from .fields.algebra import compose as compose, invert as invert
from .fields.jacobian import jacobian as jacobian
from .fields.repair import match_jacobian as match_jacobian, unfold as unfold
from .fields.warp import warp as warp
from .formats.surfaces import load_surface as load_surface, save_surface as save_surface
from .formats.tensors import load_tensors as load_tensors, save_tensors as save_tensors
from .formats.volumes import load_image as load_image, load_labels as load_labels
from .formats.warps import load_field as load_field, save_field as save_field
from .formats.writing import save_volume as save_volume
from .results.prepared import Prepared as Prepared, load_prepared as load_prepared
from .results.rendered import Rendered as Rendered
from .results.result import Result as Result, Scan as Scan, load_result as load_result
from .results.truth import Truth as Truth
from .scoring.score import score as score
from .scoring.scorecard import Scorecard as Scorecard
from .scoring.statistics import Power as Power
from .simulate.atrophy import simulate_atrophy as simulate_atrophy
from .simulate.dwi.recipe import simulate_dwi as simulate_dwi
from .simulate.like import Like as Like
from .simulate.mechanics import Mechanics as Mechanics
from .simulate.prepare import prepare as prepare
from .simulate.rates import RateMap as RateMap, RateTable as RateTable
from .simulate.render import render as render
from .simulate.rescans import Rescan as Rescan
from .simulate.thin import simulate_thinning as simulate_thinning
from .simulate.train.recipe import Trained as Trained, train as train
from .simulate.variability.fit import fit_variability as fit_variability
from .simulate.variability.landmarks import Landmarks as Landmarks
from .simulate.variability.model import (
    VariabilityModel as VariabilityModel,
    load_variability as load_variability,
)
from .simulate.variability.sample import sample_variability as sample_variability
from .study.costs import Costs as Costs
from .study.run import (
    StudyRun as StudyRun,
    estimate_study as estimate_study,
    run_study as run_study,
)

__version__: str

"""Where each public name lives."""

# ruff: noqa: F401
from knownbrain.appearance.learned.look import LearnedLook
from knownbrain.appearance.learned.protocol import Training
from knownbrain.appearance.scanner import Scanner
from knownbrain.appearance.tissue import TissueLook
from knownbrain.atrophy.prescription import Rate, Sphere
from knownbrain.core.diffusion import Dwi, Gradients
from knownbrain.core.errors import AccuracyError, InputError, KnownbrainError
from knownbrain.core.grid import Grid
from knownbrain.core.surface import Surface
from knownbrain.core.volumes import Field, Image, Labels, Tensors
from knownbrain.diffusion.pathology import Pathology
from knownbrain.fields.algebra import compose, invert
from knownbrain.fields.jacobian import jacobian
from knownbrain.fields.repair import match_jacobian, unfold
from knownbrain.fields.warp import warp
from knownbrain.formats.surfaces import load_surface, save_surface
from knownbrain.formats.tensors import load_tensors, save_tensors
from knownbrain.formats.volumes import load_image, load_labels
from knownbrain.formats.warps import load_field, save_field
from knownbrain.formats.writing import save_volume
from knownbrain.results.prepared import Prepared, load_prepared
from knownbrain.results.rendered import Rendered
from knownbrain.results.result import Result, Scan, load_result
from knownbrain.results.truth import Truth
from knownbrain.simulate.atrophy import simulate_atrophy
from knownbrain.simulate.dwi.recipe import simulate_dwi
from knownbrain.simulate.like import Like
from knownbrain.simulate.mechanics import Mechanics
from knownbrain.simulate.prepare import prepare
from knownbrain.simulate.rates import RateMap, RateTable
from knownbrain.simulate.render import render
from knownbrain.simulate.rescans import Rescan
from knownbrain.simulate.thin import simulate_thinning
from knownbrain.simulate.train.recipe import Trained, train
from knownbrain.simulate.variability.fit import fit_variability
from knownbrain.simulate.variability.landmarks import Landmarks
from knownbrain.simulate.variability.model import VariabilityModel, load_variability
from knownbrain.simulate.variability.sample import sample_variability

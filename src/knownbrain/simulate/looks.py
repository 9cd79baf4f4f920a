"""The choice of a renderer, which the recipes share."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from knownbrain.appearance.learned.look import NETWORKS, LearnedLook, Network, require_torch
from knownbrain.appearance.moves import Moves
from knownbrain.appearance.tissue import TissueLook, TissueRenderer
from knownbrain.core.errors import blame, require_choice
from knownbrain.core.grid import Box
from knownbrain.core.notices import notify
from knownbrain.core.volumes import Image, Labels
from knownbrain.formats.raw import describe
from knownbrain.formats.volumes import VolumeSource
from knownbrain.results.truth import Truth
from knownbrain.simulate.acquisition import Painter
from knownbrain.simulate.fractions import box_around, cropped, measure_fractions
from knownbrain.simulate.inputs import Subject

Look: TypeAlias = TissueLook | LearnedLook
Renderer: TypeAlias = Literal["tissue"] | Network | Look
RENDERERS = ("tissue", *NETWORKS)


class Fitted(Protocol):
    """A renderer for one scan. Fractions are arrays (3, X, Y, Z) inside `box`."""

    @property
    def box(self) -> Box: ...
    @property
    def record(self) -> dict[str, Any]: ...
    def draw(self, fractions: np.ndarray, moves: Moves) -> Image: ...


def as_look(renderer: Renderer) -> Look:
    """A network's weights and device are tried now, and not after the long work."""
    if not isinstance(renderer, Look):
        require_choice("renderer", renderer, RENDERERS)
        renderer = TissueLook() if renderer == "tissue" else LearnedLook(renderer)
    if isinstance(renderer, LearnedLook):
        require_torch()
        from knownbrain.appearance.learned.devices import device_of
        from knownbrain.appearance.learned.weights import load_weights

        load_weights(renderer.file, renderer.network)
        device_of(renderer.device)
    return renderer


def fit_renderer(scan: Image, box: Box, fractions: np.ndarray, look: Look) -> Fitted:
    if isinstance(look, TissueLook):
        return TissueRenderer.fit(scan, box, fractions, look)
    from knownbrain.appearance.learned.renderer import LearnedRenderer

    notify(
        "A network draws these scans. The truth describes the tissue maps that it is given, not "
        "the pixels, which may show less or more of the change."
    )
    return LearnedRenderer.fit(scan, box, fractions, look)


def painter_of(subject: Subject, source: VolumeSource, look: Look) -> tuple[Painter, dict]:
    """What draws a subject's baseline from its own fractions, and the record of that."""
    grid = subject.image.grid
    fractions = measure_fractions(source, Labels(subject.whole_tissues > 0, grid))
    box = box_around(fractions.sum(axis=0) > 0, grid, look.reach_mm)
    with blame(describe(source)):
        fitted = fit_renderer(subject.image, box, fractions := cropped(fractions, box), look)
    return partial(fitted.draw, fractions), fitted.record


def files_of(look: Look | None) -> dict[str, Any]:
    return {"weights": look.file} if isinstance(look, LearnedLook) else {}


def qualified(truth: tuple[Truth, ...], look: Look | None) -> tuple[Truth, ...]:
    """Nothing holds a network to the change, so each row says what it is the truth of."""
    if not isinstance(look, LearnedLook):
        return truth
    return tuple(replace(row, describes="maps") for row in truth)

"""The choice of a renderer, which the recipes share."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

from knownbrain.appearance.learned.look import LearnedLook, require_torch
from knownbrain.appearance.looks import Look
from knownbrain.core.errors import blame
from knownbrain.core.volumes import Labels
from knownbrain.formats.raw import describe
from knownbrain.formats.volumes import VolumeSource
from knownbrain.results.truth import Truth
from knownbrain.simulate.acquisition import Painter
from knownbrain.simulate.choices import RENDERERS, RendererName, chosen
from knownbrain.simulate.fractions import box_around, cropped, measure_fractions
from knownbrain.simulate.inputs import Subject

Renderer: TypeAlias = RendererName | Look


def as_look(renderer: Renderer) -> Look:
    """A network's weights and device are tried now, and not after the long work."""
    look = renderer if isinstance(renderer, Look) else chosen("renderer", renderer, RENDERERS)()
    if isinstance(look, LearnedLook):
        require_torch()
        from knownbrain.appearance.learned.devices import device_of
        from knownbrain.appearance.learned.weights import load_weights

        load_weights(look.file, look.network)
        device_of(look.device)
    return look


def painter_of(subject: Subject, source: VolumeSource, look: Look) -> tuple[Painter, dict]:
    """What draws a subject's baseline from its own fractions, and the record of that."""
    grid = subject.image.grid
    fractions = measure_fractions(source, Labels(subject.whole_tissues > 0, grid))
    box = box_around(fractions.sum(axis=0) > 0, grid, look.reach_mm)
    with blame(describe(source)):
        fitted = look.fit(subject.image, box, fractions := cropped(fractions, box))
    return partial(fitted.draw, fractions), fitted.record


def files_of(look: Look | None) -> dict[str, Any]:
    return {"weights": look.file} if isinstance(look, LearnedLook) else {}


def qualified(truth: tuple[Truth, ...], look: Look | None) -> tuple[Truth, ...]:
    """Nothing holds a network to the change, so each row says what it is the truth of."""
    if not isinstance(look, LearnedLook):
        return truth
    return tuple(replace(row, describes="maps") for row in truth)

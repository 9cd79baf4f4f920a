"""Surfaces as pictures: their outlines in a slice, and shaded views with a colour a vertex."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from knownbrain.core.surface import Surface
from knownbrain.reports.charts import drawing
from knownbrain.reports.pictures import WHITE_TO_RED, Plane, colour_picture, palette

_VIEW_PIXELS = 420
_WALL = (110, 160, 220)
#: An outline's coordinates are whole numbers of this part of a voxel.
OUTLINE_STEPS = 100


def outline(surfaces: Iterable[Surface], plane: Plane) -> str:
    """An SVG path of where the surfaces cross a slice, measured from its top left corner."""
    grid, parts = plane.order.grid, []
    across, up = np.delete(np.arange(3), plane.axis)
    *normal, offset = np.linalg.inv(grid.affine)[plane.axis]
    for surface in surfaces:
        height = np.einsum("ij,j->i", surface.vertices, normal) + offset - plane.index
        above = (height > 0).view(np.uint8).take(surface.faces)
        crossed = surface.faces[(above[:, 0] ^ above[:, 1] | above[:, 0] ^ above[:, 2]) > 0]
        edges = crossed[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)
        start, end = edges[(height[edges[:, 0]] > 0) != (height[edges[:, 1]] > 0)].T
        fraction = (height[start] / (height[start] - height[end]))[:, None]
        near, far = surface.vertices[start], surface.vertices[end]
        points = grid.to_indices(near + fraction * (far - near))
        flat = np.c_[points[:, across] + 0.5, grid.shape[up] - 0.5 - points[:, up]]
        segments = (flat * OUTLINE_STEPS).round().astype(int).reshape(-1, 4)
        segments = segments[
            ((segments > -500) & (segments < OUTLINE_STEPS * max(grid.shape) + 500)).all(axis=1)
        ]
        parts += [f"M{x} {y}l{u - x} {v - y}" for x, y, u, v in segments.tolist()]
    return "".join(parts)


@dataclass(frozen=True, eq=False)
class View:
    """A surface seen from one side. It is drawn once, and can then be coloured many times."""

    seen: np.ndarray  # the pixels that show it
    corners: np.ndarray  # for each of those, the vertices of its face
    light: np.ndarray

    @classmethod
    def of(cls, surface: Surface, *, from_left: bool) -> "View":
        """The surface's normals must point outwards."""
        sign = -1 if from_left else 1
        points = surface.vertices[:, [1, 2, 0]] * [sign, 1, sign]  # across, up, towards the eye
        points -= points.min(axis=0)
        points *= _VIEW_PIXELS / points[:, :2].max()
        a, b, c = points.astype(np.float32).take(surface.faces.T, axis=0)
        normals, depth = np.cross(b - a, c - a), (a + b + c)[:, 2] / (3 * points[:, 2].max())
        front = np.flatnonzero(normals[:, 2] > 0)
        front = front[depth[front].argsort()]
        numbers = _topmost(a[front], b[front], c[front], np.ceil(points.max(axis=0)[:2]))
        faces = front[numbers[seen := numbers >= 0]]
        facing = normals[faces, 2] / np.linalg.norm(normals[faces], axis=1)
        return cls(seen, surface.faces[faces].T, (0.4 + 0.6 * facing) * (0.3 + 0.7 * depth[faces]))

    def picture(self, values: np.ndarray, high: float, cortex: np.ndarray | None = None) -> str:
        """A data URI of `pixels`."""
        return colour_picture(self.pixels(values, high, cortex), "jpeg")

    def pixels(
        self, values: np.ndarray, high: float, cortex: np.ndarray | None = None
    ) -> np.ndarray:
        """From white at 0 to red at `high`. What is not cortex is blue."""
        levels = np.clip(values[self.corners].mean(axis=0) / (high or 1), 0, 1) * 254
        colours = palette(WHITE_TO_RED)[levels.round().astype(int)]
        if cortex is not None:
            colours[cortex[self.corners].mean(axis=0) < 0.5] = _WALL
        pixels = np.zeros((*self.seen.shape, 3), np.float32)
        pixels[self.seen] = colours * (self.light / 255)[:, None]
        return pixels


def _topmost(a: np.ndarray, b: np.ndarray, c: np.ndarray, size: np.ndarray) -> np.ndarray:
    """For each pixel, the number of the last triangle that covers it, or -1."""
    # One strip of quadrilaterals with gaps draws far faster than a path for each triangle.
    strip = np.full((len(a), 3, 2, 2), np.nan)
    strip[:, 1, 0], strip[:, 1, 1], strip[:, 2] = a[:, :2], b[:, :2], c[:, None, :2]
    # Each one's colour is its number, so edges must not blend.
    numbers = np.arange(1, len(a) + 1, dtype="<u4").repeat(3)[:-1] | 0xFF000000
    colours = numbers[:, None].view(np.uint8) / 255
    with drawing():
        from matplotlib.backends.backend_agg import RendererAgg
        from matplotlib.collections import QuadMesh

        mesh = QuadMesh(strip.reshape(-1, 2, 2), antialiased=False, facecolors=colours, snap=False)
        mesh.set(linewidth=0, edgecolor="none")
        mesh.draw(renderer := RendererAgg(int(size[0]), int(size[1]), 72))
    pixels = np.asarray(renderer.buffer_rgba())
    return np.where(pixels[..., 3], pixels.view("<i4")[..., 0] & 0xFFFFFF, 0) - 1

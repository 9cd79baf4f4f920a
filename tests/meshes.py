"""Meshes with known answers, and a head of two round hemispheres."""

from functools import cache
from itertools import product

import nibabel as nib
import numpy as np
from phantoms import centred_grid, distance, points, stored_as
from scipy import ndimage
from scipy.spatial import ConvexHull

import knownbrain as kb

CENTRES = np.array([[-14.3, 5.2, -3.1], [14.1, 5.4, -2.8]])
WHITE_MM, PIAL_MM = 9.0, 11.5
LEVELS = np.array([20.0, 70.0, 110.0])
SKULL = 200.0


def shifted(grid, by=(0, 5, -3)):
    affine = grid.affine.copy()
    affine[:3, 3] += by
    return kb.Grid(grid.shape, affine)


GRID = shifted(centred_grid((68, 40, 40)))
TILTED = shifted(centred_grid((74, 44, 36), (1, 1.1, 1.3), (20, -5, 6)))


def hull(corners):
    shape = ConvexHull(corners)
    a, b, c = corners[shape.simplices.T]
    inward = np.einsum("ij,ij->i", np.cross(b - a, c - a), shape.equations[:, :3]) < 0
    return kb.Surface(corners, np.where(inward[:, None], shape.simplices[:, ::-1], shape.simplices))


def cuboid(low, high):
    return hull(np.array(list(product(*zip(low, high, strict=True))), float))


@cache
def unit_sphere(count=1500):
    z = 1 - (2 * np.arange(count) + 1) / count
    turn = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return hull(np.c_[np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])


def sphere(radius, centre=(0, 0, 0)):
    unit = unit_sphere()
    return kb.Surface(unit.vertices * np.reshape(radius, (-1, 1)) + centre, unit.faces)


def joined(first, second):
    faces = np.r_[first.faces, second.faces + len(first.vertices)]
    return kb.Surface(np.r_[first.vertices, second.vertices], faces)


@cache
def two_balls(grid=GRID, noise=2.0):
    """The options of `simulate_thinning`. A nucleus lies in the left ball, and a skull around."""
    radius = np.linalg.norm(points(grid)[..., None, :] - CENTRES, axis=-1)
    nearest = radius.min(axis=-1)

    def inside(distance, limit):
        return np.clip(limit - distance + 0.5, 0, 1)

    wm = inside(nearest, WHITE_MM) - inside(radius[..., 0], 3)
    gm = inside(nearest, PIAL_MM) - wm
    csf = (nearest < 15) - gm - wm
    sharp = np.tensordot(LEVELS, [csf, gm, wm], 1)
    values = ndimage.gaussian_filter(sharp, 0.5 / grid.spacing) + SKULL * (abs(nearest - 17.5) < 1)
    values = np.abs(values + noise * np.random.default_rng(0).standard_normal(grid.shape))
    return {
        "image": kb.Image(values, grid),
        "white": [sphere(WHITE_MM, centre) for centre in CENTRES],
        "pial": [sphere(PIAL_MM, centre) for centre in CENTRES],
        "fractions": [kb.Image(part, grid) for part in (csf, gm, wm)],
    }


def write_annot(path, side):
    """A cap on top is the precuneus, one towards the other side the wall, and the rest insula."""
    x, _, z = unit_sphere().vertices.T
    rows = np.where(x * (1 if side == "lh" else -1) > 0.85, 0, np.where(z > 0.55, 1, 2))
    colours = np.array([[25, 5, 25, 0], [160, 140, 180, 0], [255, 192, 32, 0]])
    nib.freesurfer.write_annot(path, rows, colours, ["unknown", "precuneus", "insula"])
    return rows


def write_subject(folder):
    """A FreeSurfer folder whose surfaces are in tkr RAS and have no footer."""
    for part in ("mri", "surf", "label"):
        (folder / part).mkdir(parents=True)
    head = two_balls(stored_as(GRID, np.array([[0, -1], [2, 1], [1, -1]])))
    kb.save_volume(head["image"], folder / "mri/T1.mgz")
    radii = np.stack([distance(head["image"].grid, centre) for centre in CENTRES])
    shells = [radii[0] < 3, *(radii < WHITE_MM), *(radii < PIAL_MM)]
    labels = kb.Labels(np.select(shells, [10, 2, 41, 3, 42]), head["image"].grid)
    kb.save_volume(labels, folder / "mri/aseg.mgz")
    header = nib.load(folder / "mri/T1.mgz").header
    to_tkr = header.get_vox2ras_tkr() @ np.linalg.inv(header.get_vox2ras())
    for n, side in enumerate(("lh", "rh")):
        write_annot(folder / f"label/{side}.aparc.annot", side)
        for kind, name in (("white", "white"), ("pial", "pial.T1")):
            mesh = head[kind][n].transformed(to_tkr)
            nib.freesurfer.write_geometry(folder / f"surf/{side}.{name}", mesh.vertices, mesh.faces)

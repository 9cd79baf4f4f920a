"""Registrations as other programs write them, made with nibabel and SimpleITK alone."""

import gzip
import struct
from pathlib import Path

import nibabel as nib
import numpy as np
import SimpleITK as sitk
from phantoms import points

LPS = np.array([-1, -1, 1])


def mapped(matrix, x):
    return x @ matrix[:3, :3].T + matrix[:3, 3]


def write(path, values, grid, *, axes=5, intent=1007, **header):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    values = np.float32(values[:, :, :, None] if axes == 5 else values)
    image = nib.Nifti1Image(values, grid.affine)
    for key, value in {"intent_code": intent, **header}.items():
        image.header[key] = value
    nib.save(image, path)
    return Path(path)


def niftyreg(path, values, grid, kind):
    return write(path, values, grid, intent_name="NREG_TRANS", intent_p1=kind)


def itk_affine(matrix):
    lps = np.diag([*LPS, 1]) @ matrix @ np.diag([*LPS, 1])
    return sitk.AffineTransform(lps[:3, :3].ravel().tolist(), lps[:3, 3].tolist())


def warp_before(matrix, ends, grid):
    """ITK's values of the warp that leads to `ends` once the matrix has followed it."""
    return (mapped(np.linalg.inv(matrix), ends) - points(grid)) * LPS


def ants(prefix, ends, grid, **stages):
    """The linear stages are by name, in ANTs' order, and the warp comes after them."""
    whole = np.linalg.multi_dot([np.eye(4), *stages.values()])
    warp = write(f"{prefix}{len(stages)}Warp.nii.gz", warp_before(whole, ends, grid), grid)
    write(f"{prefix}{len(stages)}InverseWarp.nii.gz", -warp_before(whole, ends, grid), grid)
    for n, (kind, matrix) in enumerate(stages.items()):
        sitk.WriteTransform(itk_affine(matrix), f"{prefix}{n}{kind}.mat")
    return warp


def composite(path, ends, grid, matrix):
    warp = write(Path(path).with_name("part.nii"), warp_before(matrix, ends, grid), grid)
    field = sitk.DisplacementFieldTransform(sitk.ReadImage(warp, sitk.sitkVectorFloat64))
    sitk.WriteTransform(sitk.CompositeTransform([itk_affine(matrix), field]), str(path))
    warp.unlink()
    return Path(path)


def _mgh_geometry(grid):
    centre = grid.to_world(np.array(grid.shape) / 2)
    return struct.pack(">15f", *grid.spacing, *grid.directions.T.ravel(), *centre)


def freesurfer(path, values, grid, moving, kind, spacing=1):
    header = struct.pack(">7ih", 0x301, *grid.shape, 3, 3, 0, 1) + _mgh_geometry(grid)
    tags = struct.pack(">iqf", 43, 4, 3.0) + struct.pack(">i", 10)
    for own in (moving, grid):
        tags += struct.pack(">4i", 1, *own.shape) + _mgh_geometry(own) + bytes(512)
    tags += struct.pack(">iq2if", 13, 12, kind, spacing, 0)
    voxels = values.astype(">f4").tobytes("F")
    Path(path).write_bytes(gzip.compress(header.ljust(284, b"\0") + voxels + bytes(20) + tags))
    return Path(path)

"""The names of the conventions of fields. They stand apart, so that `--help` loads no NumPy."""

from typing import Literal

Writable = Literal["itk", "fsl-relative", "fsl-absolute", "mrtrix", "mrtrix-deformation"]
Convention = Literal[
    Writable, "itk-absolute", "voxel-relative", "voxel-absolute", "greedy", "niftyreg", "spm"
]

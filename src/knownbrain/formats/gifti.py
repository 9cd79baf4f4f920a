"""GIFTI as its specification and gifticlib have it, where nibabel's parser reads it otherwise."""

import io
import warnings
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from nibabel import gifti
from nibabel.gifti.parse_gifti_fast import GiftiImageParser
from nibabel.nifti1 import xform_codes

from knownbrain.core.errors import InputError

_SYSTEM = "CoordinateSystemTransformMatrix"
_SCANNER, _UNKNOWN = "NIFTI_XFORM_SCANNER_ANAT", "NIFTI_XFORM_UNKNOWN"


def parse_gifti(content: bytes, path: Path) -> gifti.GiftiImage:
    """`path` is where the content came from: external data files are named from there."""
    root = ElementTree.fromstring(content)
    for array in root.iter("DataArray"):
        _keep_one_system(array)
        if array.get("Encoding") == "ASCII":
            _in_one_line(array)
    mended: Any = io.BytesIO(ElementTree.tostring(root))
    mended.name = str(path)
    parser: Any = GiftiImageParser(mmap=False)
    with warnings.catch_warnings(action="ignore"):
        parser.parse(fptr=mended)
    for label in parser.img.labeltable.labels:
        label.label = getattr(label, "label", "")  # nibabel leaves it unset for an empty name
    _apply_node_index(parser.img)
    return parser.img


def _keep_one_system(array: ElementTree.Element) -> None:
    """An array may have several. nibabel keeps the last, and the scanner's is the one to keep."""
    systems = array.findall(_SYSTEM)
    for system in systems:
        array.remove(system)
        for space in (*system.findall("DataSpace"), *system.findall("TransformedSpace")):
            name = (space.text or "").strip()
            space.text = name if name in xform_codes.value_set("niistring") else _UNKNOWN
        for matrix in system.findall("MatrixData"):
            matrix.text = " ".join((matrix.text or "").split())

    def rank(system: ElementTree.Element) -> list[bool]:
        return [system.findtext(tag) == _SCANNER for tag in ("DataSpace", "TransformedSpace")]

    if systems:
        array.append(max(systems, key=rank))


def _in_one_line(array: ElementTree.Element) -> None:
    """Numbers follow one another in the array's order, wherever the lines break."""
    if (data := array.find("Data")) is None:
        return
    text = (data.text or "").strip()
    lines = text.splitlines()
    # nibabel itself writes a row to a line, whichever order it states.
    if str(len(lines)) != array.get("Dim0") or len({len(line.split()) for line in lines}) > 1:
        data.text = " ".join(text.split())


def _apply_node_index(image: Any) -> None:
    """Such an array says which vertex each value of the others belongs to."""
    for index in image.get_arrays_from_intent("NIFTI_INTENT_NODE_INDEX"):
        vertices = np.ravel(index.data)
        if not np.array_equal(np.sort(vertices), np.arange(len(vertices))):
            raise InputError("It has values for only some of the vertices. Give one for each.")
        image.darrays = [array for array in image.darrays if array is not index]
        for array in image.darrays:
            if len(array.data) == len(vertices):
                array.data = array.data[np.argsort(vertices)]

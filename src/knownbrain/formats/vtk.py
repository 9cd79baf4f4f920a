"""VTK's XML structured grids, which ParaView opens."""

import base64
from pathlib import Path

import numpy as np


def write_structured_grid(path: Path, name: str, values: np.ndarray) -> None:
    """`values` is (X, Y, Z, components), on points whose coordinates are their indices."""
    extent = " ".join(f"0 {n - 1}" for n in values.shape[:3])
    points = np.moveaxis(np.indices(values.shape[:3]), 0, -1)
    path.write_text(
        '<?xml version="1.0"?>\n'
        '<VTKFile type="StructuredGrid" byte_order="LittleEndian" header_type="UInt64">\n'
        f'<StructuredGrid WholeExtent="{extent}"><Piece Extent="{extent}">\n'
        f"<Points>{_array('position', points)}</Points>\n"
        f"<PointData>{_array(name, values)}</PointData>\n"
        "</Piece></StructuredGrid></VTKFile>\n",
        encoding="ascii",
    )


def _array(name: str, values: np.ndarray) -> str:
    data = values.swapaxes(0, 2).astype("<f4").tobytes()
    text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    about = f'type="Float32" Name="{name}" NumberOfComponents="{values.shape[3]}" format="binary"'
    return f"<DataArray {about}>{text}</DataArray>"

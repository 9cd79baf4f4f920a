"""One key for all the ways in which tools spell a region or a measure."""

import re
from functools import cache

from knownbrain.core.errors import InputError
from knownbrain.core.text import name_key

_SYNONYMS = {
    "brain": "brainsegvolnotvent brainsegnotvent wholebrain totalbrain",
    "gm": "totalgrayvol totalgray grey gray greymatter graymatter",
    "wm": "cerebralwhitemattervol cerebralwhitematter corticalwhitemattervol white whitematter",
    "cortex": "cortexvol meanthickness cerebralcortex",
    "hippocampus": "hippocampi",
    "thalamus": "thalamusproper",
}
_USUAL = {word: key for key, words in _SYNONYMS.items() for word in words.split()}
_SIDE = re.compile(r"^(?:(left|lh)|right|rh)[-_ .]*|[-_ .]+(?:(left|lh?)|right|rh?)$", re.I)

#: The truth's measures, by the absolute quantity whose change they are.
CHANGES = {
    "volume": "volume_loss",
    "thickness": "thinning_mm",
    "fa": "fa_change",
    "md": "md_change",
}
# Each spelling's measure, and the factor to it. Volumes are in mL where the unit is known.
_MEASURES = {name_key(name): (name, 1.0) for pair in CHANGES.items() for name in pair} | {
    "thinning": ("thinning_mm", 1),
    "thicknessmm": ("thickness", 1),
    "volumeml": ("volume_ml", 1),
    "volumemm3": ("volume_ml", 1e-3),
    "volumechange": ("volume_loss", -1),
    "pbvc": ("volume_loss", -0.01),
}


@cache
def region_key(name: str) -> str:
    """The same for `ctx-lh-insula`, `lh_insula_thickness` and `Left-Insula`."""
    name = re.sub(
        r"^ctx[-_]|_(thickness|volume)$", "", name.strip().replace("&", "_and_"), flags=re.I
    )
    side = ""
    if match := _SIDE.search(name):
        side, name = "left" if match[1] or match[2] else "right", _SIDE.sub("", name, 1)
    key = name_key(name)
    return side + _USUAL.get(key, key)


def measure_of(name: str) -> tuple[str, float]:
    if (found := _MEASURES.get(name_key(name))) is None:
        raise InputError(
            f"'{name}' is not a known measure. Use volume_loss, thinning_mm, fa_change, md_change "
            "or pbvc for changes, and volume, thickness, fa or md for absolute values."
        )
    return found


def file_name(tool: str) -> str:
    return re.sub(r"[^\w+-]+", "_", tool)

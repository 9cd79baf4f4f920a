"""CAT12's cat_*.xml with the whole brain, and its catROI_*.xml and catROIs_*.xml with atlases."""

import re
from collections.abc import Iterator
from xml.etree import ElementTree

from knownbrain.core.errors import InputError, blame
from knownbrain.formats.tables import quoted
from knownbrain.scoring.measurements.readings import SUMMED, Reading, Source, Tell, reading

_TOOL = "CAT12"
# Atlases share names. Any other ranks after these, in the order of the file.
_BEST_ATLASES = ("neuromorphometrics", "aparc_DK40", "aparc_a2009s")
# Older versions name a region by its abbreviation.
_STRUCTURES = {
    "3thVen": "3rd ventricle",
    "4thVen": "4th ventricle",
    "Acc": "accumbens",
    "AccNuc": "accumbens",
    "Amy": "amygdala",
    "BasCbr+FobBr": "basal forebrain",
    "Bst": "brainstem",
    "Cau": "caudate",
    "CauNuc": "caudate",
    "CbeWM": "cerebellum white matter",
    "CbrWM": "cerebral white matter",
    "Cun": "cuneus",
    "Ent": "entorhinal",
    "ExtCbe": "cerebellum cortex",
    "Hip": "hippocampus",
    "InfLatVen": "inferior lateral ventricle",
    "Ins": "insula",
    "LatVen": "lateral ventricle",
    "OC": "optic chiasm",
    "PCu": "precuneus",
    "Pal": "pallidum",
    "ParHipGy": "parahippocampal gyrus",
    "Put": "putamen",
    "Tha": "thalamus",
    "ThaPro": "thalamus",
    "VenVen": "ventral DC",
}
_WORDS = {
    **{"Ant": "anterior", "Pos": "posterior", "Sup": "superior", "Inf": "inferior"},
    **{"Mid": "middle", "Med": "medial", "Lat": "lateral", "Cen": "central", "Par": "parietal"},
    **{"Fro": "frontal", "Tem": "temporal", "Occ": "occipital", "Orb": "orbital"},
    **{"Cin": "cingulate", "Fus": "fusiform", "Lin": "lingual", "Ang": "angular"},
    **{"Prc": "precentral", "PoC": "postcentral", "Ins": "insula", "Ope": "operculum"},
    **{"Gy": "gyrus", "Po": "pole", "Lo": "lobule"},
}
_WORD = re.compile("|".join(_WORDS))
_TISSUES = {
    r"ventricle|lat vent|csf": "Vcsf",
    r"white matter|brain ?stem|chiasm|callosum": "Vwm",
    r"": "Vgm",
}


def is_xml(text: str) -> bool:
    return bool(re.match(r"\s*<(\?xml|S>)", text))


def read_cat12(text: str, tell: Tell) -> list[Reading]:
    if re.search(r"<!(DOCTYPE|ENTITY)", text):
        raise InputError("It declares a document type, as CAT12 never does. Give CAT12's own file.")
    # The log at the end of a report may hold what XML forbids.
    if part := re.search(r"<subjectmeasures>.*?</subjectmeasures>", text, re.S):
        return list(_whole_brain(_parsed(part[0]), tell))
    if re.search(r"<(filedata|error)>", text):  # of a run that failed
        return [reading(_TOOL, "", "brain", "volume_ml", "", source=SUMMED)]
    atlases = [own for own in _parsed(text) if None not in (own.find("names"), own.find("data"))]
    order = list(dict.fromkeys([*_BEST_ATLASES, *(atlas.tag for atlas in atlases)]))
    found: list[Reading] = []
    unread: dict[str, None] = {}
    for atlas in atlases:
        with blame(atlas.tag):
            found += _regions(atlas, Source(1 + order.index(atlas.tag), atlas.tag), unread)
    if not found:
        raise InputError(
            "It holds no volumes or thicknesses of CAT12's. Give cat_*.xml or catROI*."
        )
    others = f" Not read are {quoted(list(unread))}." * bool(unread)
    if any(own.measure == "volume_ml" for own in found):
        tell(f"Of each region, the volume of its own tissue is read: Vgm, Vwm or Vcsf.{others}")
    elif others:
        tell(others.strip())
    return found


def _parsed(text: str) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(text.strip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"It is damaged XML ({error}). Is the file cut short?") from None


def _numbers(element: ElementTree.Element | None) -> list[str]:
    """Of a MATLAB array, such as [1.5;NaN]."""
    return [] if element is None else re.findall(r"[^\s\[\];,]+", " ".join(element.itertext()))


def _whole_brain(measures: ElementTree.Element, tell: Tell) -> Iterator[Reading]:
    csf, gm, wm = [*_numbers(measures.find("vol_abs_CGW")), "", "", ""][:3]
    pairs = (("total CSF", csf), ("gm", gm), ("wm", wm))
    yield from (tissues := [reading(_TOOL, "", name, "volume_ml", text) for name, text in pairs])
    grey, white = (own.value for own in tissues[1:])
    brain = grey + white if grey and white else None
    yield Reading(_TOOL, "", "brain", "volume_ml", brain, source=SUMMED)
    for mean in _numbers(measures.find("dist_thickness"))[:1]:
        yield reading(_TOOL, "", "cortex", "thickness", mean)
    if unread := [own.tag for own in measures if own.tag not in ("vol_abs_CGW", "dist_thickness")]:
        tell(f"Its measures {quoted(unread)} are not read.")


def _regions(atlas: ElementTree.Element, source: Source, unread: dict[str, None]) -> list[Reading]:
    names = [(item.text or "").strip() for item in atlas.iterfind("names/item")]
    columns = {own.tag: _numbers(own) for own in atlas.iterfind("data/*")}
    unread |= dict.fromkeys(tag for tag in columns if tag not in (*_TISSUES.values(), "thickness"))
    # If every name starts with l, r or b (for both), that is its side.
    sided = all(name[:1] in "lrb" for name in names)
    found = []
    for n, name in enumerate(names):
        region = _spelt_out(name, surface="thickness" in columns) if sided else name
        if names.count(name) > 1:
            unread[name] = None
            continue
        tissue = next(tag for words, tag in _TISSUES.items() if re.search(words, region, re.I))
        for tag, measure in ((tissue, "volume_ml"), ("thickness", "thickness")):
            if tag in columns:
                if len(columns[tag]) != len(names):
                    raise InputError(
                        f"It has {len(names)} names and {len(columns[tag])} values of {tag}. "
                        "Write it again with CAT12."
                    )
                found.append(reading(_TOOL, "", region, measure, columns[tag][n], "", source))
        if tissue not in columns and "thickness" not in columns:
            unread[name] = None
    return found


def _spelt_out(name: str, *, surface: bool) -> str:
    side, rest = {"l": "left ", "r": "right "}.get(name[:1], ""), name[1:]
    if not surface and rest not in _STRUCTURES and not _WORD.sub("", rest):
        rest = " ".join(_WORDS[word] for word in _WORD.findall(rest))
    return side + (rest if surface else _STRUCTURES.get(rest, rest))

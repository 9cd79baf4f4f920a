"""FreeSurfer's ids, for aseg, aparc+aseg, the DKT and Destrieux atlases, wmparc and SynthSeg."""

from knownbrain.anatomy.atlas import Atlas, Label, Tissue

_CSF, _GM, _WM = Tissue.CSF, Tissue.GM, Tissue.WM
_PAIRED = {
    (2, 41): ("Cerebral-White-Matter", _WM),
    (3, 42): ("Cerebral-Cortex", _GM),
    (4, 43): ("Lateral-Ventricle", _CSF),
    (5, 44): ("Inf-Lat-Vent", _CSF),
    (7, 46): ("Cerebellum-White-Matter", _WM),
    (8, 47): ("Cerebellum-Cortex", _GM),
    (10, 49): ("Thalamus", _GM),
    (11, 50): ("Caudate", _GM),
    (12, 51): ("Putamen", _GM),
    (13, 52): ("Pallidum", _GM),
    (17, 53): ("Hippocampus", _GM),
    (18, 54): ("Amygdala", _GM),
    (26, 58): ("Accumbens-area", _GM),
    (28, 60): ("VentralDC", _GM),
    (30, 62): ("vessel", _CSF),
    (31, 63): ("choroid-plexus", _CSF),
    (78, 79): ("WM-hypointensities", _WM),
    (81, 82): ("non-WM-hypointensities", _GM),
    (5001, 5002): ("UnsegmentedWhiteMatter", _WM),
}
_MIDLINE = {
    14: ("3rd-Ventricle", _CSF),
    15: ("4th-Ventricle", _CSF),
    16: ("Brain-Stem", _WM),
    24: ("CSF", _CSF),
    72: ("5th-Ventricle", _CSF),
    77: ("WM-hypointensities", _WM),
    80: ("non-WM-hypointensities", _GM),
    85: ("Optic-Chiasm", _WM),
    251: ("CC_Posterior", _WM),
    252: ("CC_Mid_Posterior", _WM),
    253: ("CC_Central", _WM),
    254: ("CC_Mid_Anterior", _WM),
    255: ("CC_Anterior", _WM),
    257: ("CSF-ExtraCerebral", _CSF),
}
_DESIKAN_KILLIANY = """
    unknown bankssts caudalanteriorcingulate caudalmiddlefrontal corpuscallosum cuneus entorhinal
    fusiform inferiorparietal inferiortemporal isthmuscingulate lateraloccipital
    lateralorbitofrontal lingual medialorbitofrontal middletemporal parahippocampal paracentral
    parsopercularis parsorbitalis parstriangularis pericalcarine postcentral posteriorcingulate
    precentral precuneus rostralanteriorcingulate rostralmiddlefrontal superiorfrontal
    superiorparietal superiortemporal supramarginal frontalpole temporalpole transversetemporal
    insula
"""
_DESTRIEUX_REGIONS = 76


def _labels() -> dict[int, Label]:
    labels = {n: Label(*entry) for n, entry in _MIDLINE.items()}
    for (left, right), (name, tissue) in _PAIRED.items():
        labels |= {left: Label(f"Left-{name}", tissue), right: Label(f"Right-{name}", tissue)}
    for side, offset in (("lh", 0), ("rh", 1000)):
        for n, name in enumerate(_DESIKAN_KILLIANY.split(), offset):
            labels[1000 + n] = Label(f"ctx-{side}-{name}", _GM)
            labels[3000 + n] = Label(f"wm-{side}-{name}", _WM)
        for n in range(_DESTRIEUX_REGIONS):
            labels[11100 + offset + n] = Label(f"ctx-{side}-destrieux{n}", _GM)
    return labels


_LABELS = _labels()
FREESURFER = Atlas(
    "FreeSurfer's labels",
    _LABELS,
    groups={
        # Cerebral white matter, as in FreeSurfer's own statistics.
        "wm": {n for n, label in _LABELS.items() if label.tissue == _WM} - {7, 46, 16, 85},
        "left-cortex": {3, *(n for n, label in _LABELS.items() if label.name.startswith("ctx-lh"))},
        "right-cortex": {
            42,
            *(n for n, label in _LABELS.items() if label.name.startswith("ctx-rh")),
        },
        "corpus-callosum": range(251, 256),
        "Left-Thalamus-Proper": [10],
        "Right-Thalamus-Proper": [49],
    },
)

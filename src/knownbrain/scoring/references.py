"""The papers whose methods knownbrain implements, as BibTeX."""

from collections.abc import Iterable

from knownbrain.reports.markup import as_latex

#: As CITATION.cff has them. A field that the paper itself does not state is left out.
REFERENCES = {
    "khanal2017": {
        "author": "Khanal, Bishesh and Ayache, Nicholas and Pennec, Xavier",
        "title": "Simulating Longitudinal Brain MRIs with known Volume Changes and Realistic "
        "Variations in Image Intensity",
        "journal": "Frontiers in Neuroscience",
        "year": "2017",
        "doi": "10.3389/fnins.2017.00132",
    },
    "rusak2022": {
        "author": "Rusak, Filip and Santa Cruz, Rodrigo and Lebrat, Léo and Hlinka, Ondrej and "
        "Fripp, Jurgen and Smith, Elliot and Fookes, Clinton and Bradley, Andrew P. and "
        "Bourgeat, Pierrick",
        "title": "Quantifiable brain atrophy synthesis for benchmarking of cortical thickness "
        "estimation methods",
        "year": "2022",
    },
    "xue2006": {
        "author": "Xue, Zhong and Shen, Dinggang and Karacali, Bilge and Stern, Joshua and "
        "Rottenberg, David and Davatzikos, Christos",
        "title": "Simulating deformations of MR brain images for validation of atlas-based "
        "segmentation and registration algorithms",
        "journal": "NeuroImage",
        "year": "2006",
    },
    "bernal2021": {
        "author": "Bernal, Jose and Valverde, Sergi and Kushibar, Kaisar and Cabezas, Mariano and "
        "Oliver, Arnau and Lladó, Xavier",
        "title": "Generating Longitudinal Atrophy Evaluation Datasets on Brain Magnetic Resonance "
        "Images Using Convolutional Neural Networks and Segmentation Priors",
        "year": "2021",
        "doi": "10.1007/s12021-020-09499-z",
    },
    "tustison2011": {
        "author": "Tustison, Nicholas J. and Cook, Philip A. and Avants, Brian B. and "
        "Stone, James R.",
        "title": "Simulated Diffusion-Weighted Imaging for the ITK Masses",
        "year": "2011",
    },
}


def citation(key: str) -> str:
    """In plain text."""
    paper = REFERENCES[key]
    names = (own.split(", ") for own in paper["author"].split(" and "))
    authors = ", ".join(f"{last} {''.join(n[0] for n in first.split())}" for last, first in names)
    parts = (paper["title"], paper.get("journal"), "doi" in paper and f"doi:{paper['doi']}")
    return f"{authors} ({paper['year']}). {'. '.join(part for part in parts if part)}."


def bibtex(keys: Iterable[str]) -> str:
    entries = ["% The papers that methods.md cites. Add the volumes and pages, and any journal.\n"]
    for key in sorted(set(keys)):
        fields = {name: as_latex(value) for name, value in REFERENCES[key].items()}
        fields["title"] = f"{{{fields['title']}}}"  # which keeps the capitals of MRI
        lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
        entries.append(f"@{'article' if 'journal' in fields else 'misc'}{{{key},\n{lines}}}\n")
    return "\n".join(entries)

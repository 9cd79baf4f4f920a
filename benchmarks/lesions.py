"""Simulated lesions beside one person's real ones, in the image, and as outside tools see them.

Name sections to run only those. KNOWNBRAIN_ANTS and KNOWNBRAIN_SAMSEG are as in segmenters.py,
and SAMSEG also needs TensorFlow. `real` also draws docs/lesions.jpg.
"""

import logging
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np
import segmenters
from common import data_folder, print_table
from scipy import ndimage

import knownbrain as kb

CONTRASTS = ("T1", "T2", "FLAIR")
TOUCHING = np.ones((3, 3, 3))


def patient_file(name):
    return data_folder() / f"ms-lesions/patient19_{name}.nii.gz"


@cache
def patient():
    also = {name: patient_file(name) for name in CONTRASTS[1:]}
    return kb.load_anatomy(patient_file("T1"), lesion_mask=patient_file("lesions"), also=also)


def images(scan):
    return {"T1": scan.image.data} | {name: own.data for name, own in scan.contrasts.items()}


def described(mask, scan, normal):
    """For each separate lesion of 10 mm³ or more, by the same rules for real and simulated."""
    pieces, rows, values = ndimage.label(mask, TOUCHING)[0], [], images(scan)
    for n, spans in enumerate(ndimage.find_objects(pieces), 1):
        box = scan.image.grid.widen(spans, 7)
        own = pieces[box] == n
        away = ndimage.distance_transform_edt(~own)
        ring = (away > 2.5) & (away < 6) & normal[box]
        if not 10 <= own.sum() < 5000 or ring.sum() < 20:
            continue
        axes = np.sqrt(np.linalg.eigvalsh(np.cov(np.argwhere(own).T)) + 1 / 12)
        row = {"volume, mm³": own.sum(), "length over thickness": axes[2] / axes[0]}
        rim = own & ~ndimage.binary_erosion(own)
        for name, image in values.items():
            relative = image[box] / np.median(image[box][ring]) - 1
            row[f"{name} contrast"] = relative[own].mean()
            beside = (away == 1) & (scan.extras["tissues"].data[box] == 3)
            row[f"{name} edge sharpness"] = 1 - relative[beside].mean() / relative[rim].mean()
        rows.append(row | {"centre": np.argwhere(pieces == n).mean(axis=0).round().astype(int)})
    return rows


def real():
    """New lesions are put into the same person's normal white matter."""
    found = {"real": [], "simulated": []}
    mask = kb.load_labels(patient_file("lesions")).data > 0
    for seed in range(3):
        first, last = kb.simulate(patient(), kb.Lesions(50), scanner="none", seed=seed).scans
        lesion = last.lesion.data >= 0.5
        normal = (first.extras["tissues"].data == 3) & ~ndimage.binary_dilation(
            lesion, iterations=2
        )
        found["simulated"] += (own := described(lesion & (first.lesion.data == 0), last, normal))
    found["real"] = described(mask, first, normal)
    names = [name for name in own[0] if name != "centre"]

    def quartiles(rows, name):
        low, middle, high = np.nanpercentile([row[name] for row in rows], [25, 50, 75])
        return f"{middle:.2f} ({low:.2f} to {high:.2f})"

    for least in (10, 45):  # contrast rises with size
        large = [[r for r in rows if r["volume, mm³"] >= least] for rows in found.values()]
        header = [f"{len(rows)} {kind}" for kind, rows in zip(found, large, strict=True)]
        cells = [[name, *(quartiles(rows, name) for rows in large)] for name in names]
        print_table([f"from {least} mm³: median (quartiles)", *header], cells)
    draw(found, {"real": (found["real"], first), "simulated": (own, last)})


def draw(found, shown):
    from matplotlib.figure import Figure

    figure = Figure((11, 8.6), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(1, 1.1))
    for side, (kind, (rows, scan)) in zip(top.subfigures(1, 2), shown.items(), strict=True):
        side.suptitle(f"{kind} lesions")
        axes = side.subplots(3, 4)
        for column, size in enumerate((20, 50, 130, 300)):
            row = min(rows, key=lambda row: abs(np.log(row["volume, mm³"] / size)))
            x, y, z = row["centre"]
            for ax, (name, image) in zip(axes[:, column], images(scan).items(), strict=True):
                top_level = np.percentile(images(shown["real"][1])[name], 99.8)
                patch = image[x - 18 : x + 19, y - 18 : y + 19, z].T
                ax.imshow(patch, "gray", vmin=0, vmax=top_level, origin="lower")
                ax.set(xticks=[], yticks=[], ylabel=name * (column == 0))
            axes[0, column].set_title(f"{row['volume, mm³']} mm³", fontsize=9)
    panels = ["volume, mm³", *(f"{n} contrast" for n in CONTRASTS), "length over thickness"]
    panels += [f"{n} edge sharpness" for n in CONTRASTS]
    for ax, name in zip(bottom.subplots(2, 4, sharey=True).flat, panels, strict=True):
        for kind, rows in found.items():
            values = np.array([row[name] for row in rows])
            ax.ecdf(values[np.isfinite(values)], label=kind)
        ax.set(xlabel=name, xscale="log" if "mm" in name else "linear")
        if "sharp" in name:
            ax.set_xlim(0, 1.2)
    bottom.axes[0].legend(frameon=False)
    bottom.supylabel("cumulative fraction of lesions", fontsize=10)
    figure.savefig(Path(__file__).parents[1] / "docs/lesions.jpg", dpi=100)


@cache
def healthy():
    mri = data_folder() / "aomic/mri"
    return kb.load_anatomy(mri / "T1.mgz", seg=mri / "aparc+aseg.mgz")


def in_the_image():
    """Each lesion's summed change of intensity, over the contrast that its core shows."""
    rows = []
    cases = {"aomic": healthy(), "ms-lesions": patient()}
    atrophy, scanner = kb.Atrophy({"wm": "3%"}), kb.Scanner(reposition=(2, 2))
    for title, head in cases.items():
        plain, ill = (
            kb.simulate(head, [atrophy, kb.Lesions(count)], scanner=scanner, seed=1)
            for count in (0, 30)
        )
        before, after = plain.scans[1], ill.scans[1]
        true = {int(r.region[7:]): r.achieved for r in ill.truth if r.onset and r.scan == "01"}
        ids = ndimage.maximum_filter(after.extras["lesion_ids"].data, 5)
        for name in images(after):
            change, fractions = images(after)[name] - images(before)[name], after.lesion.data
            if name != "T1":  # it lies a little apart
                grid = after.contrasts[name].grid
                there = kb.Grid(
                    grid.shape, np.linalg.inv(after.contrast_matrices[name]) @ grid.affine
                )
                still = kb.Field(np.zeros((*grid.shape, 3)), after.image.grid)
                change = kb.warp(kb.Image(change, there), still).data
            read = []
            for n in true:
                own, part = change[ids == n], fractions[ids == n]
                core = part > 0.8 * part.max()
                read.append(own.sum() / (own[core].sum() / part[core].sum()) / 1000)
            ratios = np.divide(read, list(true.values()))
            spread = f"{ratios.min():.3f} to {ratios.max():.3f}"
            rows.append([title, name, f"{sum(read) / sum(true.values()):.3f}", spread])
    print_table(["head", "contrast", "all lesions, over the truth", "single lesions"], rows)


def atropos():
    """The loss that the tutorial's Atropos finds, when grey matter loses 1 % and lesions appear."""
    rows = []
    for name in ("AOMIC", "FreeSurfer"):
        image, seg = segmenters.head(name, skull=False)
        head, found = kb.load_anatomy(image, seg=seg), []
        for count in (0, 5, 20, 80):
            changes = [kb.Atrophy({"gm": "1%"}), kb.Lesions(count)]
            result = kb.simulate(head, changes, scanner="none", seed=1)
            before, after = (segmenters.atropos(scan.image) for scan in result.scans)
            found.append(100 * (1 - after / before))
            ml = next(row.achieved for row in result.truth if row.measure == "new_lesion_ml")
            biases = (f"{bias:+.2f}" for bias in found[-1] - found[0])
            rows.append([name, count, f"{ml:.1f}", f"{found[-1][0]:.2f}", *biases])
            print(rows[-1], file=sys.stderr, flush=True)
    print_table(["head", "lesions", "mL", "loss found, %", "bias, grey", "bias, white"], rows)


def samseg_on_many():
    """On the patient whose own lesions fill most of the deep white matter."""
    also = {"FLAIR": patient_file("FLAIR")}
    samseg(kb.load_anatomy(patient_file("T1"), lesion_mask=patient_file("lesions"), also=also))


def samseg_on_clinical():
    """On the other patient's raw thick slices, whose own lesions have no mask."""
    t1, flair = (data_folder() / f"ms-clinical/study1_{n}.nii.gz" for n in ("T1W", "FLAIR"))
    samseg(kb.load_anatomy(t1, also={"FLAIR": flair}))


def samseg(head):
    """Its lesion mode, on the T1 and the FLAIR with 40 new lesions."""
    result = kb.simulate(head, kb.Lesions(40), scanner="none", seed=1)
    last, flair = result.scans[1], result.scans[1].contrasts["FLAIR"]
    if not flair.grid.matches(grid := last.image.grid):
        to_first = np.linalg.inv(last.contrast_matrices["FLAIR"])
        flair = kb.Image(flair.data, kb.Grid(flair.grid.shape, to_first @ flair.grid.affine))
        flair = kb.warp(flair, kb.Field(np.zeros((*grid.shape, 3)), grid), "linear")
    with tempfile.TemporaryDirectory() as folder:
        kb.save_volume(last.image, Path(folder) / "t1.nii.gz")
        kb.save_volume(flair, Path(folder) / "flair.nii.gz")
        words = "-o out --lesion --lesion-mask-pattern 0 1 --do-not-use-shape-model "
        words += "--pallidum-separate -i t1.nii.gz flair.nii.gz"
        program = os.environ["KNOWNBRAIN_SAMSEG"]
        subprocess.run([program, *words.split()], cwd=folder, check=True, stdout=sys.stderr)
        found = kb.load_labels(Path(folder) / "out/seg.mgz").data == 99
    ids, hits = last.extras["lesion_ids"].data * (last.lesion.data >= 0.5), defaultdict(list)
    for row in result.truth:
        if row.scan == "01" and row.place and row.achieved >= 0.01:
            own = ids == int(row.region.removeprefix("lesion-"))
            size = "over 0.05 mL" if row.achieved >= 0.05 else "0.01 to 0.05 mL"
            hit = bool(own.any() and found[own].mean() >= 0.1)
            hits["simulated" if row.onset else "real", size].append(hit)
    rows = [[*kind, f"{sum(own)} of {len(own)}"] for kind, own in sorted(hits.items())]
    print_table(["lesions", "size", "found"], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sections = {"real": real, "image": in_the_image}
    sections |= {"atropos": atropos} if "KNOWNBRAIN_ANTS" in os.environ else {}
    if "KNOWNBRAIN_SAMSEG" in os.environ:
        sections |= {"samseg": samseg_on_many, "samseg-clinical": samseg_on_clinical}
    for name in sys.argv[1:] or sections:
        sections[name]()

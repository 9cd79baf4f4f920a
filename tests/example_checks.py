"""What each command of the manual must have written, by its own words. Inputs are manual.py's."""

import re
import tomllib
from pathlib import Path

import nibabel as nib
import numpy as np
import SimpleITK as sitk
from outputs import (
    Asked,
    centres,
    check_result,
    check_truth,
    determinant,
    displacements,
    fraction,
    moved,
    sphere_name,
    table,
    voxels,
)
from pytest import approx  # noqa: PT013
from scipy import ndimage

import knownbrain as kb
from knownbrain.acquisition.learned.options import starter_weights
from knownbrain.acquisition.learned.weights import load_weights
from knownbrain.results.studies import StudyLayout

PAPER_LEVELS = [n / 100 for n in (*range(1, 10), *range(10, 101, 10))]
_EACH_TISSUE = ("csf", "gm", "wm")


class Words:
    """A command line, as a reader of the manual would take it."""

    def __init__(self, words, printed):
        self.printed, self._values, flag = printed, {"": [[]]}, ""
        for word in map(str, words):
            if re.match(r"--?[a-zA-Z]", word):
                flag, equals, value = word.partition("=")
                self._values.setdefault(flag, []).append([value] if equals else [])
            else:
                self._values[flag][-1].append(word)
        self.plain, self.output = self._values[""][0], Path(self.last("-o", "out"))

    def __contains__(self, flag):
        return flag in self._values

    def all(self, flag):
        return [word for own in self._values.get(flag, []) for word in own]

    def last(self, flag, default=None):
        return [default, *self.all(flag)][-1]

    def pairs(self, flag):
        return dict(word.rsplit("=", 1) for word in self.all(flag))

    def numbers(self, flag, default):
        return [float(word) for word in self.last(flag, default).split(",")]


def check_command(words, printed):
    """A command without an entry here fails, so that no example goes unchecked."""
    words = Words(words, printed)
    name = " ".join(words.plain[:2])
    (CHECKS[name] if name in CHECKS else CHECKS[words.plain[0]])(words)


def _asked(words):
    rates = {region: fraction(rate) for region, rate in words.pairs("--rate").items()}
    for place, rate in words.pairs("--sphere").items():
        rates[sphere_name(*place.split(","))] = fraction(rate)
    if "--pbvc" in words:
        rates["brain"] = -float(words.last("--pbvc")) / 100
    if words.last("--preset") == "alzheimer":
        rates["hippocampus"] = 0.0466
    changes = [text.split(",")[:2] for text in words.pairs("--pathology").values()]
    return Asked(
        times=words.numbers("--times", "1"),
        rates=rates,
        thinning={region: float(mm) for region, mm in words.pairs("--thin").items()},
        subject=words.last("--subject") and Path(words.last("--subject")),
        pathology=tuple(map(fraction, changes[0])) if changes else None,
    )


def _series(words):
    asked = _asked(words)
    asked.scans = 1 + len(asked.times)
    check_result(words.output, asked)
    if "--like" in words:  # that scan has lost 1 % of its brain twice over
        interval = float(words.last("--like-interval", 1))
        *_, row = (r for r in table(words.output / "truth.tsv") if r["region"] == "brain")
        wanted = 1 - 0.99 ** (2 * asked.times[-1] / interval)
        assert float(row["achieved"]) == approx(wanted, rel=0.4)


def _thin(words):
    asked = _asked(words)
    is_paper = words.last("--levels") == "paper"
    asked.levels = PAPER_LEVELS if is_paper else words.numbers("--levels", "")
    asked.tapered, asked.scans = "--region" in words, 1 + len(asked.levels)
    check_result(words.output, asked)


def _dwi(words):
    asked = _asked(words)
    asked.scans = int(words.last("--controls")) + int(words.last("--patients"))
    check_result(words.output, asked)
    weighted = (np.loadtxt(words.output / "01/dwi.bval") > 0).sum()
    assert weighted == int(words.last("--directions", 6))


def _sample(words):
    asked = _asked(words)
    asked.scans = 1 + int(words.last("--count", 1)) * (1 + len(asked.times) * bool(asked.rates))
    check_result(words.output, asked)
    if "--landmarks" in words:
        check_landmarks(words.output)


def check_landmarks(folder):
    """Both files of landmarks ask for a brain that is 3 % wider."""
    points, targets = np.split(np.loadtxt("pairs.csv", delimiter=",", skiprows=1), 2, axis=1)
    miss = moved(folder / "01/forward.nii.gz", points) - targets
    assert np.linalg.norm(miss - miss.mean(axis=0), axis=1).mean() < 1.5


def _fit(words):
    """The people differ from the template by -1, 0.5 and 1.5 times one bump."""
    people = words.all("--fields") or words.all("--scans")
    assert kb.load_variability(words.output).manifest["people"] == len(people)
    mean = kb.sample_variability(words.output, spread=0).scans[1].forward
    points = mean.grid.to_world(np.moveaxis(np.indices(mean.grid.shape), 0, -1))
    near = np.linalg.norm(points, axis=-1) < 30
    wanted = np.mean([moved(path, points[near]) for path in Path("warps").iterdir()], axis=0)
    wanted -= points[near]
    slope = (mean.data[near] * wanted).sum() / (wanted * wanted).sum()
    # The scans were pulled through those fields, so their own fields are the inverses.
    assert slope == (approx(1, abs=0.05) if "--fields" in words else approx(-1, abs=0.7))


def check_prepared(folder):
    found, true = voxels(Path(folder, "labels.nii.gz")), voxels("tracts.nii.gz")
    assert (found == true)[true > 1].mean() > 0.7


def _render(words):
    fractions = np.stack([voxels(path) for path in words.all("--fractions")])
    image = voxels(words.output / "image.nii.gz")
    levels = [image[part > 0.7].mean() for part in fractions]
    real = [voxels(words.plain[1])[part > 0.7].mean() for part in fractions]
    assert levels == approx(real, abs=0.1 * float(real[-1]))  # of white matter


def _train(words):
    network = words.plain[1]
    weights = load_weights(words.output, network)
    assert weights.design.width == int(words.last("--width", weights.design.width))
    rendered = kb.render(
        "T1.nii.gz",
        fractions=(maps := [f"{name}.nii.gz" for name in _EACH_TISSUE]),
        baseline_fractions=maps,
        renderer=kb.LearnedLook(network, weights=words.output),
    )
    brain = voxels("tracts.nii.gz") > 0
    assert np.corrcoef(rendered.image.data[brain], voxels("T1.nii.gz")[brain])[0, 1] > 0.8
    if "--start" in words:  # Adam moves no weight by much more than the rate in a step
        first = load_weights(starter_weights(network), network).values
        assert 1e-5 < max((weights.values[key] - first[key]).abs().max() for key in first) < 1e-3


def _jacobian(words):
    assert voxels(words.output) == approx(determinant(words.plain[2]), abs=1e-5)


def _invert(words):
    start = centres(words.output)
    assert np.abs(moved(words.plain[2], moved(words.output, start)) - start).max() < 0.02


def _compose(words):
    start = points = centres(words.output)[(slice(8, -8, 3),) * 3].reshape(-1, 3)
    for path in words.plain[2:]:
        if path.endswith(".txt"):
            transform = sitk.ReadTransform(path).TransformPoint
            points = np.array([transform(p) for p in points * [-1, -1, 1]]) * [-1, -1, 1]
        else:
            points = moved(path, points)
    assert np.abs(moved(words.output, start) - points).max() < 0.01


def _apply(words):
    field, image = words.plain[2:]
    there = nib.affines.apply_affine(
        np.linalg.inv(nib.load(image).affine), centres(field) + displacements(field)
    )
    wanted = ndimage.map_coordinates(voxels(image), np.moveaxis(there, -1, 0), order=0)
    assert (voxels(words.output) == wanted).mean() > 0.999


def _convert(words):
    """FSL's first axis runs against that of a right-handed file, such as this RAS one."""
    assert words.last("--to") == "fsl-relative"
    assert np.abs(voxels(words.output) - displacements(words.plain[2]) * [-1, 1, 1]).max() < 1e-4


def _repair(words):
    assert determinant(words.plain[2]).min() < 0 < determinant(words.output).min()
    assert (displacements(words.output) != displacements(words.plain[2])).mean() < 0.02


def _match(words):
    target = voxels(words.plain[2])
    assert np.abs(determinant(words.output) - target)[target > 0].max() < 0.002
    if "--fixed" in words:
        fixed = voxels(words.last("--fixed")) > 0
        start = displacements(words.last("--start"))
        assert np.abs(displacements(words.output) - start)[fixed].max() < 1e-6


def _study(words):
    if "--dry-run" in words:
        groups = tomllib.loads(Path(words.plain[1]).read_text("utf-8"))["groups"]
        assert f"{sum(group['count'] for group in groups)} subjects" in words.printed
    else:
        check_study(Path(words.plain[1]), words.output)


def check_study(path, root):
    """Each subject against the rates, levels and pathology of its group in the study file."""
    layout = StudyLayout(root)
    truth, people = (table(layout.hidden / name) for name in ("truth.tsv", "participants.tsv"))
    groups = tomllib.loads(path.read_text("utf-8"))["groups"]
    assert len(people) == sum(group["count"] for group in groups)
    for group in groups:
        members = [row["participant_id"] for row in people if row["group"] == group["name"]]
        assert len(members) == group["count"]
        for turn, member in enumerate(members):
            rows = [row for row in truth if row["subject"] == member]

            def file(scan, name, kind="anat", group=group):
                is_template = scan == "template"
                return (
                    layout.template(group["name"], name)
                    if is_template
                    else layout.file(scan, name, kind)
                )

            check_truth(rows, file, asked := _asked_of(group, turn, rows, path.parent))
            if not (asked.rates or asked.levels or asked.thinning or asked.pathology):
                _check_unchanged(group, rows)


def _asked_of(group, turn, rows, folder):
    def value(region, given):
        if not isinstance(given, dict):
            return fraction(given[turn % len(given)] if isinstance(given, list) else given)
        drawn = next(float(row["asked"]) for row in rows if row["region"] == region)
        assert drawn == approx(fraction(given["mean"]), abs=4 * fraction(given["sd"]))
        return drawn

    rates = group.get("rates", {})
    rates |= {sphere_name(*s["centre"], s["radius"]): s["rate"] for s in group.get("spheres", [])}
    thinning = group.get("thinning", {})
    changes = list(group.get("diffusion", {}).get("pathology", {}).values())
    return Asked(
        times=group.get("times", [1]),
        rates={region: value(region, given) for region, given in rates.items()},
        levels=thinning.get("levels", []),
        tapered="regions" in thinning,
        subject=next(folder.glob("healthy/derivatives/freesurfer/*"), None),
        pathology=changes and (fraction(changes[0]["axial"]), fraction(changes[0]["radial"])),
    )


def _check_unchanged(group, rows):
    """A group without a change of its own is a control group, or takes it from elsewhere."""
    achieved = [abs(float(row["achieved"])) for row in rows]
    if "preset" in group:
        later = [r for r in rows if r["region"] == "hippocampus" and r["time"] != "n/a"]
        first, last = (
            np.log1p(-float(r["achieved"])) / float(r["time"]) for r in (later[0], later[-1])
        )
        assert -0.25 < last < 0
        assert float(later[-1]["achieved"]) == approx(float(later[-1]["asked"]), abs=2e-4)
        assert first == approx(last, abs=0.01)
    elif "variability" in group:
        assert max(achieved) > 0.02
    elif "like" in str(group.get("baselines")):  # that scan has lost 1 % of its brain twice over
        found = [float(row["achieved"]) for row in rows if row["region"] == "brain"]
        assert found == approx([0.02 * time for time in group["times"]], rel=0.4)
    else:
        assert max(achieved) < 1e-6


def _score(words):
    """The answers that manual.py's tables and tools give, beside the study's truth."""
    truth = table(StudyLayout(Path(words.plain[1])).hidden / "truth.tsv")
    # A control has no row for the cortex, which is not one label and loses nothing.
    true = {(r["scan"], r["region"]): float(r["achieved"]) for r in truth}
    values = table(words.output / "values.tsv")
    values = [row for row in values if row["measured"] != "n/a"]
    assert len(values) >= 2
    for row in values:
        by_tool = 0.005 if "pbvc" in words.last("--run", "") else 0.02
        wanted = by_tool if "--run" in words else int(row["scan"][4:6]) / 100
        assert float(row["measured"]) == approx(wanted)
        assert float(row["true"]) == approx(true.get((row["scan"], row["region"]), 0), abs=1e-4)
    for score in table(words.output / "scores.tsv"):
        own = [row for row in values if row["tool"] == score["tool"]]
        errors = [float(row["measured"]) - float(row["true"]) for row in own]
        assert float(score["bias"]) == approx(np.mean(errors), abs=1e-6)


def _simul_atrophy(words):
    stem = words.last("-resPath") + words.last("-resultsFilenamesPrefix")
    rate = sitk.GetArrayFromImage(sitk.ReadImage(words.last("-atrophyFile"))).T
    steps, deep = int(words.last("-numOfTimeSteps")), ndimage.binary_erosion(rate > 0, iterations=2)
    assert voxels(f"{stem}T1div.nii.gz")[rate > 0] == approx(-rate[rate > 0], abs=2e-4)
    grown = determinant(f"{stem}ComposedField.nii.gz")[deep].mean()  # it is the backward field
    assert grown == approx((1 - rate.max()) ** -steps, abs=0.003)


def _create_dti_cohort(words):
    folder, root, controls, patients = words.last("-o").strip("[]").split(",")
    for kind, count in (("Control", controls), ("Experimental", patients)):
        assert len(list(Path(folder).glob(f"{kind}*{root}Direction*"))) == 7 * int(count)
    label, *_, extent = re.split(r"[\[,]", words.last("-p").rstrip("]"))
    region = voxels(words.last("-x")) == int(label)
    lesion = voxels(f"{folder}/Lesion1{root}.nii.gz") > 0
    assert not lesion[~region].any()
    assert lesion[region].mean() == approx(float(extent), abs=0.02)
    b0 = voxels("b0.nii.gz")
    noise = (voxels(f"{folder}/Control1{root}Direction000.nii.gz") - b0)[b0 > b0.max() / 4]
    assert noise.std() == approx(float(words.last("-n")), rel=0.1)


CHECKS = {
    "simulate": _series,
    "atrophy": _series,
    "thin": _thin,
    "dwi": _dwi,
    "variability sample": _sample,
    "variability fit": _fit,
    "prepare": lambda words: check_prepared(words.output),
    "render": _render,
    "train": _train,
    "field jacobian": _jacobian,
    "field invert": _invert,
    "field compose": _compose,
    "field apply": _apply,
    "field convert": _convert,
    "field repair": _repair,
    "field match": _match,
    "study": _study,
    "score": _score,
    "compat simul_atrophy": _simul_atrophy,
    "compat CreateDTICohort": _create_dti_cohort,
}


def check_calls(calls, scratch):
    """`calls` has the name, the arguments and the value of each call in a Python example."""
    asked = Asked()
    for n, (name, args, options, value) in enumerate(calls):
        _add_request(asked, name, args, options)
        if name == "prepare":
            value.save(scratch / str(n), report=False)
            check_prepared(scratch / str(n))
        elif name == "score" and "run" in options:
            _check_function_scores(value, args[0], options["run"])
        elif name == "score":
            _check_volume_scores(value, args[0], options["measured"])
        elif isinstance(value, kb.Result):
            check_result(folder := value.save(scratch / str(n), report=False), asked)
            if options.get("landmarks"):
                check_landmarks(folder)
            asked = Asked(subject=asked.subject if name == "simulate" else None)


def _check_function_scores(card, study, functions):
    """Each function gives the volumes in a scan."""
    assert card._pairs
    for pair in card._pairs:
        scans = (f"{pair.subject}_ses-00", pair.scan)
        files = (StudyLayout(Path(study)).file(scan, "image.nii.gz") for scan in scans)
        first, later = (functions[pair.tool](file)[pair.region] for file in files)
        assert pair.measured == approx(1 - later / first)


def _check_volume_scores(card, result, frames):
    """Each frame has a region's volume in each scan, from the baseline on."""
    assert len(card.scores)
    for row in card.scores:
        first, *later = frames[row["tool"]][row["region"]]
        true = [own.achieved for own in result.truth if own.region == row["region"]]
        assert row["bias"] == approx(np.mean(1 - np.divide(later, first) - true), abs=1e-6)


def _add_request(asked, name, args, options):
    rates = args[0] if name == "Atrophy" and args else options.get("rates", [])
    for own in rates.items() if isinstance(rates, dict) else np.ravel(rates):
        if isinstance(own, kb.Sphere):
            asked.rates[sphere_name(*own.centre, own.radius)] = fraction(own.loss)
        else:
            region, loss = (own.region, own.loss) if isinstance(own, kb.Rate) else own
            asked.rates[region] = fraction(loss)
    if name == "Thinning" and args and isinstance(args[0], dict):
        asked.thinning = args[0]
    if pathology := options.get("pathology"):
        asked.pathology = (fraction(pathology.axial), fraction(pathology.radial))
    if "subject" in options:
        asked.subject = Path(options["subject"])
    if "patients" in options:
        asked.scans = options["controls"] + options["patients"]
    if "count" in options:
        asked.scans = 1 + options["count"]
    asked.times = list(options.get("times", asked.times))
    asked.levels, asked.tapered = options.get("levels", []), "regions" in options


RECORDED = ("simulate", "simulate_atrophy", "simulate_thinning", "simulate_dwi", "prepare")
RECORDED += ("sample_variability", "load_anatomy", "Atrophy", "Thinning", "score")

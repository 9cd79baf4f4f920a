"""The quick suite on a phantom, from the baselines to the verdicts."""

import json
import re
import shutil
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from manual import ROOT
from meshes import CENTRES, PIAL_MM, write_subject
from phantoms import OBLIQUE, head
from planted import REGIONS, TOOLS, Visit
from scipy import ndimage

import knownbrain as kb
from knownbrain.anatomy.labels.neuromorphometrics import MUSE
from knownbrain.benchmarking import suites
from knownbrain.benchmarking.heads import chosen_heads, prepared_heads
from knownbrain.benchmarking.making import design_of
from knownbrain.benchmarking.options import BenchmarkOptions
from knownbrain.benchmarking.suites import FOCAL_LOSSES, SUITES, study_text
from knownbrain.fields.warp import resample
from knownbrain.scoring.regions import regions_of
from knownbrain.scoring.structures import RegionKeys

QUICK = SUITES["quick"]
DESIGNS = {
    ("quick", 1): "4a5d31337014dcc2",
    ("standard", 1): "2f810797800652d1",
}
LABELS = {"gm": (3, 42, 17, 53, 49), "wm": (2, 41), "hippocampus": (17, 53)}
LABELS["brain"] = LABELS["gm"] + LABELS["wm"]


@pytest.fixture(scope="module")
def scheduler():
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "silence_logs": 50}
    local["worker_dashboard_address"] = "127.0.0.1:0"
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        yield cluster.scheduler_address


@pytest.fixture(scope="module")
def made(tmp_path_factory, scheduler):
    """A folder with a head, and with `judged`, the benchmark of a tool that sees no change."""
    folder = tmp_path_factory.mktemp("benchmark")
    labels = head()[1]
    white, grey = (np.isin(labels.data, LABELS[name]) for name in ("wm", "gm"))
    image = ndimage.gaussian_filter(np.select([white, grey], [110.0, 75.0], 25.0), 0.5)
    kb.save_volume(kb.Image(image, labels.grid), folder / "t1.nii.gz")
    kb.save_volume(labels, folder / "seg.mgz")
    # The phantom has no room for more lesions, or for a longer way.
    levels = {**QUICK.levels, "lesions": (1,), "position": (3,)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(suites.SUITES, "quick", replace(QUICK, levels=levels, lesion_ml=0.02))
        kb.benchmark(
            folder / "t1.nii.gz",
            seg=folder / "seg.mgz",
            run=blind,
            measure="volume",
            folder=folder / "judged",
            cluster=kb.Cluster(scheduler=scheduler),
            report=False,
        )
        yield folder


def blind(image):
    return 10.0


def visits_of(study):
    """By scan, from the truth of the single labels."""
    truth = pd.read_csv(study / "derivatives/knownbrain/truth.tsv", sep="\t")
    truth = truth[truth.measure == "volume_loss"].drop_duplicates(["scan", "label"])
    found = {}
    for scan, rows in truth.groupby("scan"):
        parts = {region: rows[rows.label.isin(LABELS[region])] for region in REGIONS}
        left = {r: 1 - np.average(p.achieved, weights=p.baseline_ml) for r, p in parts.items()}
        found[scan] = Visit(int(scan[-2:]), left, rows.group.iloc[0].startswith("noise"))
        found[f"{scan[:-2]}00"] = Visit(0, dict.fromkeys(REGIONS, 1), False)
    return found


def answers_of(tool, visits, sd):
    rng = np.random.default_rng(0)
    rows = [
        (f"{a}_to_{b}", region, "volume_loss", loss + rng.normal(0, sd))
        for a in visits
        for b in visits
        if a != b and a[:6] == b[:6]
        for region, loss in tool(visits[a], visits[b]).items()
    ]
    return pd.DataFrame(rows, columns=["scan", "region", "measure", "value"])


def faults_of(card):
    found = {row["tool"]: set() for row in card.sections[0].rows}
    for row in card.sections[0].rows:
        found[row["tool"]] |= {row["fault"]} if row["verdict"] == "found" else set()
    return found


def rows_of(card, name):
    return next(own.rows for own in card.sections if own.name == name)


def test_planted_tools_are_each_convicted_of_their_fault_alone(made):
    visits = visits_of(made / "judged/study")
    given = {name: answers_of(tool, visits, 0.0007) for name, (_, tool) in TOOLS.items()}
    given["exact"] = answers_of(TOOLS["perfect"][1], visits, 0)
    card = kb.benchmark(made / "judged", measured=given, folder=made / "planted", report=False)
    expected = {name: {fault} - {None} for name, (fault, _) in TOOLS.items()}
    assert faults_of(card) == expected | {"exact": set()}
    assert not (made / "planted/study").exists()
    again = design_of((), made / "planted", BenchmarkOptions(), None, force=False)
    assert again.layout.root == made / "judged"

    def exact(name):
        return [row for row in rows_of(card, name) if row["tool"] == "exact"]

    assert {row["verdict"] for row in exact("verdicts")} == {"ruled out"}
    assert exact("accuracy")[0]["slope"] == pytest.approx(1, abs=1e-4)
    assert max(row["rms"] for row in exact("robustness")) < 1e-3
    assert max(row["mae"] for row in exact("consistency")) < 1e-3
    assert exact("trial")[0]["n_per_arm"] == exact("trial")[0]["perfect_n_per_arm"]
    # The scans that are made to mislead stay out of the scores, but not out of the values.
    (noise,) = (r for r in card.scores if (r["tool"], r["region"]) == ("noise", "brain"))
    assert (noise["n"], noise["bias"]) == (24, pytest.approx(0, abs=5e-4))
    values = pd.read_csv(made / "planted/values.tsv", sep="\t")
    assert set(values.scan) == set(visits)


def test_the_folder_holds_the_scores_and_is_used_again(made, run, tmp_path):
    assert faults_of(kb.load_result(made / "judged")) == {"blind": {"gain"}}
    folder = shutil.copytree(made / "judged", tmp_path / "judged")
    scans = {path: path.stat().st_mtime_ns for path in (folder / "study").rglob("*.nii.gz")}
    table = answers_of(TOOLS["leak"][1], visits_of(folder / "study"), 0.0007)
    table.to_csv(tmp_path / "mine.csv", index=False)
    outcome = run("benchmark --measured", tmp_path / "mine.csv", "-o", folder)
    assert "Faults found in mine: leak." in outcome.stdout
    assert "replace those of blind" in outcome.stderr
    assert scans == {path: path.stat().st_mtime_ns for path in scans}
    page = (folder / "report.html").read_text("utf-8")
    for name in ("accuracy", "repeatability", "robustness", "specificity", "consistency", "trial"):
        assert f'href="figures/{name}.pdf"' in page
        assert (folder / f"figures/{name}.pdf").is_file()
    assert "version 1 of knownbrain's quick suite" in (folder / "methods.md").read_text("utf-8")
    assert "khanal" in (folder / "references.bib").read_text("utf-8")
    assert {row["tool"] for row in kb.load_result(folder).scores} == {"mine"}


def test_a_laptop_resumes_with_the_scans_that_a_scheduler_made(made, run, tmp_path):
    folder = shutil.copytree(made / "judged", tmp_path / "judged")
    subjects = json.loads((folder / "study/derivatives/knownbrain/study.json").read_bytes())
    groups = {own["group"]: name for name, own in subjects["subjects"].items()}
    for group in ("severe", "motion 3", "lesions 1"):
        shutil.rmtree(folder / "study" / groups[group])
    run("benchmark --study-only --workers 1 -o", folder)
    scans = sorted((made / "judged").glob("study/sub-*/*/anat/*"))
    assert len(scans) == 96
    for path in scans:
        assert (folder / path.relative_to(made / "judged")).read_bytes() == path.read_bytes()


def test_mistakes_are_refused_before_anything_is_made(made, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    t1, seg, judged = made / "t1.nii.gz", made / "seg.mgz", made / "judged"
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/notes.txt").touch()
    tool = ("--run", Path("echo {image}"))
    for words, said in {
        (t1, "-o new"): "no tool to judge",
        (t1, "--run", Path("nosuchtool {image}"), "-o new"): "no program",
        (t1, *tool, "--measure fa -o new"): "no truth for fa",
        (t1, *tool, "--measure thickness -o new"): "needs surfaces",
        (*tool, "--measure thickness -o", judged): "no surfaces",
        ("lost.nii", *tool, "-o new"): "no such file",
        ("mine", *tool, "-o new"): "neither mri",
        (t1, t1, *tool, "-o new"): "same scan",
        (t1, seg, "--seg", seg, *tool, "-o new"): "once for each",
        (t1, *tool, "-o mine"): "not a result",
        (judged, t1, *tool, "-o new"): "Give it alone",
        (judged, *tool, "--seed 1 --force -o new"): "another seed",
        (judged, *tool, "-o mine"): "not a result",
        (t1, *tool, "-o", judged): "other heads",
        (*tool, "--suite standard -o", judged): "another suite",
        (*tool, "--suite standard --force -o", judged): "give the baselines again",
    }.items():
        assert said in run("benchmark", *words, code=2).stderr
    assert "276 scans" in run("benchmark --suite standard --region gm --dry-run -o new").stdout
    assert [path.name for path in tmp_path.rglob("*")] == ["mine", "notes.txt"]


def test_heads_come_from_files_subjects_and_bids_folders(made, tmp_path):
    write_subject(tmp_path / "bert")
    for n in (1, 2):
        image = kb.Image(head()[0].data + n, head()[0].grid)
        (folder := tmp_path / f"bids/sub-{n}/anat").mkdir(parents=True)
        kb.save_volume(image, folder / f"sub-{n}_T1w.nii.gz")
    paths = [tmp_path / "bert", made / "t1.nii.gz", tmp_path / "bids"]
    found = chosen_heads(paths, [made / "seg.mgz"], None, 3)
    assert [(own.image.name, own.seg and own.seg.name) for own in found] == [
        ("T1.mgz", "aseg.mgz"),
        ("t1.nii.gz", "seg.mgz"),
        ("sub-1_T1w.nii.gz", None),
    ]


def test_a_head_keeps_its_place_and_its_volume_on_the_suites_voxels(scheduler, tmp_path):
    for volume, name in zip(head(OBLIQUE), ("t1.nii.gz", "seg.nii.gz"), strict=True):
        kb.save_volume(volume, tmp_path / name)
    given = chosen_heads([tmp_path / "t1.nii.gz"], [tmp_path / "seg.nii.gz"], None, 1)
    place = kb.Cluster(scheduler=scheduler)
    (own,) = prepared_heads(given, QUICK, 0, tmp_path / "heads", place, None)
    new, old = kb.load_labels(tmp_path / own["baseline"]["seg"]), head(OBLIQUE)[1]
    assert new.grid.spacing == pytest.approx(2)
    centres = [v.grid.to_world(ndimage.center_of_mass(v.data > 0)) for v in (new, old)]
    assert centres[0] == pytest.approx(centres[1], abs=0.25)
    volumes = [np.count_nonzero(v.data) * v.grid.voxel_volume for v in (new, old)]
    assert volumes[0] == pytest.approx(volumes[1], rel=0.03)


def test_a_subjects_surfaces_stay_where_they_were(scheduler, tmp_path):
    write_subject(tmp_path / "bert")
    given, place = chosen_heads([tmp_path / "bert"], [], None, 1), kb.Cluster(scheduler=scheduler)
    (own,) = prepared_heads(given, QUICK, 0, tmp_path / "heads", place, None, surfaces=True)
    pial = kb.load_surface(tmp_path / own["baseline"]["pial"][0]).vertices
    assert np.linalg.norm(pial - CENTRES[0], axis=1) == pytest.approx(PIAL_MM, abs=0.01)


def test_the_readmes_tool_sees_a_loss(data, tmp_path, monkeypatch, capsys):
    (code,) = re.findall(r"```py\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)
    image = kb.load_image(scan := data / "ixi/t1/IXI012-HH-1211_T1.nii.gz")
    smaller = kb.Grid(image.grid.shape, image.grid.affine * [0.98, 0.98, 0.98, 1])
    kb.save_volume(resample(kb.Image(image.data, smaller), image.grid), tmp_path / "smaller.nii")
    for path in (scan, tmp_path / "smaller.nii"):
        monkeypatch.setattr("sys.argv", ["tool.py", str(path)])
        exec(code, {})
    before, after = map(float, capsys.readouterr().out.split())
    assert after / before == pytest.approx(0.98**3, abs=0.02)


def test_the_groups_of_muses_labels_have_a_truth_though_nobody_named_them():
    white = sorted(MUSE.find("wm"))[:2]
    rows = [
        kb.TruthRow("01", MUSE.labels[n].name, "volume_loss", None, loss, label=n, baseline_ml=ml)
        for n, loss, ml in zip(white, (0.01, 0.05), (30, 10), strict=True)
    ]
    found = {own.row.region: own.true for own in regions_of(rows, "achieved", RegionKeys())}
    assert found["wm"] == pytest.approx(0.02)


@pytest.mark.parametrize("name", SUITES)
def test_a_suites_version_pins_its_design(name):
    """If this fails, raise the suite's version and add its checksum."""
    suite = QUICK if name == "quick" else SUITES[name]
    text = study_text(suite, [{"image": own} for own in "abc"], list(FOCAL_LOSSES), 0)
    design = f"{suite.voxel_mm} {suite.heads} {suite.margin} {text}"
    assert sha256(design.encode()).hexdigest()[:16] == DESIGNS[name, suite.version]

"""Dry runs, resuming, label tables, and what the scanner may not touch. No worker is started."""

import json
from pathlib import Path

import numpy as np
import pytest
from formats.test_bids import recon, scan, scanned, warnings
from meshes import write_subject
from phantoms import PLAIN, ball, centred_grid, head
from study.test_study import contents, table
from tensors import fibres

import knownbrain as kb
from knownbrain.anatomy.labels.label_tables import read_label_table
from knownbrain.recipes.cohort_warps import each_scans_warp
from knownbrain.results.studies import StudyLayout
from knownbrain.runtime.cluster import Outcome
from knownbrain.runtime.notices import collect_notices, notify
from knownbrain.study import run as running, sessions
from knownbrain.study.plan import checksum_of, subjects_of
from knownbrain.study.sessions import anatomy_of, pull_of
from knownbrain.study.spec import load_spec

BASELINE = '{ image = "t1.nii.gz", seg = "seg.mgz" }'
ONE = f"baselines = [{BASELINE}]\n"
OUT = StudyLayout(Path("out"))


@pytest.fixture(autouse=True)
def _in_this_process(files, monkeypatch):
    def run_tasks(function, tasks, *_, **__):
        for key, task in tasks.items():
            function(task)
            yield Outcome(key)

    monkeypatch.setattr(running, "run_tasks", run_tasks)
    kb.save_volume(scanned(0), "t1.nii.gz", force=True)


def study(text, count=1):
    Path("s.toml").write_text(f'[[groups]]\nname = "a"\ncount = {count}\n{text}\n')
    return "s.toml"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('rates = { gm = { mean = "4%", sd = 0.5 } }', "50 %"),
        ('rates = { gm = "4%" }\nonset = 5', "no effect"),
    ],
)
def test_rates_that_are_hardly_meant_get_a_warning(text, words, caplog):
    load_spec(study(ONE + text))
    (warning,) = warnings(caplog)
    assert words in warning


def test_a_table_beside_the_labels_is_part_of_the_study():
    sums = set()
    for name in ("a", "b"):
        Path("dseg.tsv").write_text(f"index\tname\n2\t{name}\n")
        sums.add(checksum_of(load_spec(study(ONE))))
    assert len(sums) == 2


def test_a_group_with_only_baselines_is_a_control_group():
    assert kb.run_study(study(ONE), "out", report=False).made == 1
    first, later = (kb.load_image(OUT.file(f"sub-01_ses-0{n}", "image.nii.gz")) for n in (0, 1))
    assert later.data == pytest.approx(first.data, abs=1e-3)
    rows = table(OUT.hidden / "truth.tsv")
    assert {(row["time"], float(row["achieved"])) for row in rows} == {("1", 0)}


def test_a_sites_value_replaces_the_groups():
    study(f'{ONE}scanner = {{ noise = "3%", bias = "10%" }}\n[sites.north]\nnoise = "2%"')
    (subject,) = subjects_of(load_spec("s.toml"))
    assert (subject.scanner.noise, subject.scanner.bias) == ("2%", "10%")


@pytest.mark.parametrize(
    "scanner",
    [
        '{ distortion = "3%" }',
        '{ distortion = "3%", reposition = [1, 2], resample_baseline = true }',
        '{ distortion = "3%", voxel_size = [2, 2, 2] }',
        '{ preset = "multisite", noise = "0%" }',
    ],
)
def test_diffusion_follows_the_anatomy_and_not_the_t1s_scanner(scanner):
    def pulls(scanner):
        text = f'{ONE}rates = {{ wm = "5%" }}\nrender = "resample"\nscanner = {scanner}'
        (subject,) = subjects_of(load_spec(study(text)))
        return [pull_of(scan) for _, scan in anatomy_of(subject).scans()]

    (first, later), plain = pulls(scanner), pulls("{}")[1]
    assert first.grid.matches(PLAIN)
    assert not first.data.any()
    assert np.abs(plain.data).max() > 0.05
    assert np.array_equal(later.data, plain.data)


@pytest.mark.parametrize(
    ("baseline", "wanted"),
    [
        (
            '{ image = "ball.nii", seg = "tissues.nii" }',
            {1: ("csf", "CSF"), 2: ("gm", "GM")},
        ),
        (BASELINE, {2: ("Left-Cerebral-White-Matter", "WM"), 4: ("Left-Lateral-Ventricle", "CSF")}),
        (
            '{ image = "ball.nii", seg = "tissues.nii", label_table = "own.csv" }',
            {1: ("shell", "CSF"), 2: ("core, inner", "WM")},
        ),
    ],
)
def test_each_dseg_has_a_table_of_its_ids(baseline, wanted):
    for volume, name in zip(ball(), ("ball.nii", "tissues.nii"), strict=True):
        kb.save_volume(volume, name)
    Path("own.csv").write_text('id,name,class\n1,shell,csf\n2,"core, inner",wm\n9,absent,gm\n')
    kb.run_study(study(f'baselines = [{baseline}]\nrender = "resample"'), "out")
    first, _ = files = sorted(OUT.hidden.rglob("*_dseg.nii.gz"))
    for file in files:
        rows = table(file.with_name(file.name.replace(".nii.gz", ".tsv")))
        found = {int(row["index"]): (row["name"], row["class"]) for row in rows}
        assert sorted(found) == np.unique(kb.load_labels(file).data)[1:].tolist()
        assert wanted.items() <= found.items()
    atlas = read_label_table(first.with_name("sub-01_ses-00_dseg.tsv"))
    assert {n: (atlas.labels[n].name, atlas.labels[n].tissue.name) for n in wanted} == wanted


def test_a_result_lends_diffusion_its_anatomy_without_the_distortion():
    options = {"seg": "seg.mgz", "rates": {"wm": 0}, "render": "resample"}
    result = kb.simulate_atrophy("t1.nii.gz", scanner=kb.Scanner(distortion="3%"), **options)
    assert np.abs(result.scans[1].backward.data).max() > 0.1
    (held,), (saved,) = (
        each_scans_warp([own], 1, [1]) for own in (result, result.save("r", report=False))
    )
    assert not held.data.any()
    assert not kb.load_field(saved).data.any()


def test_a_resumed_study_makes_lost_files_again_and_keeps_the_users(caplog):
    file = study(f'{ONE}rates = {{ wm = "2%" }}\nrender = "resample"', count=2)
    kb.run_study(file, "out", report=False)
    Path("out/sub-01/notes.txt").write_text("mine")
    whole = contents(OUT.root)

    def cut(path):
        path.write_bytes(path.read_bytes()[:-100])

    t1, field = (OUT.file("sub-01_ses-01", name) for name in ("image.nii.gz", "forward.nii.gz"))
    for harm, path in (
        (Path.unlink, t1),
        (cut, field),
        (cut, OUT.truth("sub-01")),
        (cut, OUT.manifest("sub-01")),
    ):
        caplog.clear()
        harm(path)
        Path("out/dataset_description.json").unlink()
        done = kb.run_study(file, "out", report=False)
        assert (done.made, done.kept) == (1, 1)
        assert contents(OUT.root) == whole
        assert path.name in "".join(warnings(caplog))
    manifest = json.loads(OUT.manifest("sub-01").read_text())
    del manifest["bytes"]  # as in the studies of earlier releases
    OUT.manifest("sub-01").write_text(json.dumps(manifest))
    assert kb.run_study(file, "out", report=False).made == 0
    cut(t1)
    assert kb.run_study(file, "out", report=False).made == 1
    assert contents(OUT.root) == whole


def test_a_study_is_not_finished_with_another_choice_of_scans_or_labels(caplog):
    image = scan("sub-1_ses-2", 2)
    recon("derivatives/fastsurfer/sub-1", image)
    file = study('baselines = "bids"\nrender = "resample"', count=2)
    kb.run_study(file, "out", report=False)
    assert "sub-1_ses-2_T1w.nii with derivatives/fastsurfer/sub-1" in caplog.text
    assert table(OUT.hidden / "participants.tsv")[0]["freesurfer"].endswith("fastsurfer/sub-1")
    OUT.truth("sub-02").unlink()
    recon("derivatives/freesurfer/sub-1", image)
    other = kb.Labels(np.where(head()[1].data == 49, 41, head()[1].data), PLAIN)
    kb.save_volume(other, "bids/derivatives/freesurfer/sub-1/mri/aparc+aseg.mgz", force=True)
    with pytest.raises(kb.InputError, match=r"other labels \(.*fastsurfer"):
        kb.run_study(file, "out", report=False)
    begun = '{ bids = "bids", derivatives = "bids/derivatives/fastsurfer" }'
    study(f'baselines = {begun}\nrender = "resample"', count=2)
    assert kb.run_study(file, "out", report=False).made == 1
    recon("derivatives/fastsurfer/sub-1_ses-1", scan("sub-1_ses-1", 1, 2))
    with pytest.raises(kb.InputError, match="other scans are chosen"):
        kb.estimate_study(file, "out")


def test_a_subjects_warning_stays_a_warning(caplog):
    with collect_notices() as notices:
        for n in range(20):
            notify(f"Routine {n}.")
        notify("Doubtful.", routine=False)
    caplog.clear()
    running._pass_on(Outcome("sub-01", notices=tuple(notices)), {True: set(), False: set()})
    assert warnings(caplog) == ["sub-01: Doubtful."]


def sixth(baseline):
    return f"baselines = [{f'{BASELINE}, ' * 5}{baseline}]\n"


DIFFUSION = 'diffusion = { tensors = "dt.nii.gz", b0 = "b0.nii", directions = 6'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (sixth('{ image = "cut.nii.gz", seg = "seg.mgz" }'), "cut.nii.gz: The file is truncated"),
        (sixth('{ image = "t1.nii.gz", seg = "far.nii" }'), "far.nii: It does not overlap"),
        (sixth('{ image = "t1.nii.gz", seg = "seg.mgz", mask = "zero.nii" }'), "mask is empty"),
        (sixth('{ image = "t1.nii.gz", seg = "seg.mgz", rescans = ["cut.nii.gz"] }'), "truncated"),
        (sixth('{ image = "t1.nii.gz", seg = "seg.mgz", like = "cut.nii.gz" }'), "truncated"),
        (sixth('"t1.nii.gz"') + 'rates = { hippocampus = "2%" }', "Without `seg`"),
        (ONE + 'rates = { amygdala = "2%" }', "No voxel of the labels belongs to 'amygdala'"),
        (ONE + 'spheres = [{ centre = [16, 18, 15], radius = 1, rate = "2%" }]', "holds no tissue"),
        (ONE + 'times = [4]\nrates = { brain = ["1%", "1%", "-60%"] }', "no room in the CSF"),
        (ONE + 'times = [1, 30]\nrates = { wm = "80%" }', "nothing is left"),
        (ONE + "scanner = { voxel_size = [0.5, 1, 1] }", "0.5"),
        (ONE + DIFFUSION + ', pathology = { 9 = { axial = "5%", radial = "5%" } } }', "no label 9"),
        (
            ONE
            + DIFFUSION.replace("dt.nii.gz", "far_dt.nii.gz").replace("b0.nii", "far.nii")
            + " }",
            "T1 scan: Its grid",
        ),
        ("variability = { voxel_size = 0.01 }", "Cannot make voxels of 0.01 mm"),
        (
            'baselines = [{ subject = "bert" }]\nthinning = { levels = [2], scale = [1, 6] }',
            "12 is out of range",
        ),
        ('baselines = [{ subject = "bert" }]\nthinning = { levels = [1], regions = ["x"] }', "'x'"),
    ],
)
def test_a_dry_run_finds_what_would_fail(text, words):
    Path("cut.nii.gz").write_bytes(Path("t1.nii.gz").read_bytes()[:900])
    far = kb.Grid(PLAIN.shape, PLAIN.affine + np.outer([1, 0, 0, 0], [0, 0, 0, 500]))
    kb.save_volume(kb.Labels(head()[1].data + ("far_dt" in text), far), "far.nii")
    kb.save_volume(kb.Image(np.zeros(PLAIN.shape), PLAIN), "zero.nii")
    if "diffusion" in text:
        tensors, b0, _ = fibres(centred_grid((12, 12, 12), (2, 2, 2)))
        kb.save_tensors(tensors, "dt.nii.gz", "ants")
        kb.save_tensors(kb.Tensors(fibres(PLAIN)[0].data, far), "far_dt.nii.gz", "ants")
        kb.save_volume(b0, "b0.nii")
    if "bert" in text:
        write_subject(Path("bert"))
    with pytest.raises(kb.InputError, match=rf"s.toml: The group a \(sub-0.*{words}"):
        kb.estimate_study(study(text, count=6))


def test_a_dry_run_reads_each_baseline_once_and_writes_nothing(monkeypatch, caplog, files):
    reads, load_anatomy = [], sessions.load_anatomy

    def counted(image, **options):
        reads.append(image)
        return load_anatomy(image, **options)

    monkeypatch.setattr(sessions, "load_anatomy", counted)
    group = f'{ONE}scanner = "retest"\nrates = {{ wm = {{ mean = "2%", sd = "1%" }} }}\n'
    file = study(f'{group}[[groups]]\nname = "b"\ncount = 50\n{group}', count=50)
    before = set(files.iterdir())
    assert kb.estimate_study(file, "out").scans == 200
    assert len(reads) == 1
    assert not warnings(caplog)
    assert set(files.iterdir()) == before

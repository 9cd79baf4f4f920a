"""Study files, the BIDS folder, and what happens when things die."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import LocalCluster
from meshes import two_balls
from phantoms import head, numpy_jacobian
from tensors import fibres

import knownbrain as kb
from knownbrain.results.studies import StudyLayout
from knownbrain.study.plan import checksum_of, subjects_of
from knownbrain.study.spec import load_spec
from knownbrain.study.subject import Task, make_subject

TRIAL = """
seed = 3
sites = { north = { noise = "2%" }, south = { noise = "4%", bias = "10%" } }
[[groups]]
name = "patients"
count = 9
baselines = [{ image = "t1.nii.gz", seg = "seg.mgz" }]
times = [1, 2]
rates = { hippocampus = { mean = "4%", sd = "1%", onset = 1 }, cortex = "2%" }
[[groups]]
name = "controls"
count = 3
baselines = [{ image = "t1.nii.gz", seg = "seg.mgz" }]
times = [1, 2]
"""


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def contents(root):
    return {p.relative_to(root): p.read_bytes() for p in root.rglob("*") if p.is_file()}


def assert_valid_bids(root):
    validator = Path(sys.executable).with_name("bids-validator-deno")
    for folder in (root, root / "derivatives/knownbrain"):
        done = subprocess.run([validator, "--json", folder], capture_output=True, check=False)
        issues = json.loads(done.stdout)["issues"]["issues"]
        assert [issue for issue in issues if issue["severity"] == "error"] == []


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """A folder with the study's inputs, and in `out` the study by one local worker."""
    folder = tmp_path_factory.mktemp("trial")
    for volume, name in zip(head(), ("t1.nii.gz", "seg.mgz"), strict=True):
        kb.save_volume(volume, folder / name)
    (folder / "trial.toml").write_text(TRIAL)
    run = kb.run_study(folder / "trial.toml", folder / "out", cluster=kb.Cluster(workers=1))
    assert (run.made, run.failed) == (12, {})
    return folder


def test_a_study_is_blind_bids_with_a_true_truth(trial):
    root, hidden = trial / "out", trial / "out/derivatives/knownbrain"
    assert_valid_bids(root)
    raw = b"".join(
        v for k, v in contents(root).items() if "derivatives" not in k.parts and k.suffix != ".gz"
    )
    assert not any(word in raw for word in (b"patients", b"controls", b"hippocampus", b"t1.nii"))
    groups = [row["group"] for row in table(hidden / "participants.tsv")]
    assert groups.count("controls") == 3
    assert groups not in (sorted(groups), sorted(groups, reverse=True))
    rows = [r for r in table(hidden / "truth.tsv") if r["region"] == "hippocampus"]
    assert {float(r["asked"]) for r in rows if r["time"] == "1"} == {0}  # before the onset
    assert len({r["asked"] for r in rows if r["time"] == "2"}) == 9
    forward = kb.load_field(StudyLayout(root).file(rows[-1]["scan"], "forward.nii.gz"))
    ratio = numpy_jacobian(forward)[np.isin(head()[1].data, [17, 53])].mean()
    assert 1 - ratio == pytest.approx(float(rows[-1]["asked"]), abs=1e-4)


def wait_for(condition):
    start = time.monotonic()
    while not condition():
        assert time.monotonic() - start < 180
        time.sleep(0.01)


def test_killed_workers_and_a_killed_run_lose_nothing(trial):
    root, drafts = trial / "killed", trial / "killed/derivatives/knownbrain/.partial"
    command = [sys.executable, "-m", "knownbrain", "study", trial / "trial.toml", "-o", root]

    def is_at_work(after):
        return len(list(root.glob("sub-*"))) >= after and drafts.is_dir() and any(drafts.iterdir())

    with subprocess.Popen([*command, "--workers=2"], start_new_session=True) as run:
        try:
            wait_for(lambda: is_at_work(1))
            family = [own := psutil.Process(run.pid), *own.children(recursive=True)]
            listening = [c for p in family for c in p.net_connections() if c.status == "LISTEN"]
        finally:
            os.killpg(run.pid, signal.SIGKILL)
    assert {connection.laddr.ip for connection in listening} == {"127.0.0.1"}
    made = len(list(root.glob("sub-*")))
    assert made < 10

    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    local["worker_dashboard_address"] = "127.0.0.1:0"
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        subprocess.Popen([*command, "--scheduler", cluster.scheduler_address]) as run,
    ):
        wait_for(lambda: is_at_work(made + 1))
        for nanny in cluster.workers.values():
            os.kill(nanny.pid, signal.SIGKILL)
    assert run.returncode == 0
    assert contents(root) == contents(trial / "out")
    assert not drafts.exists()


def test_resuming_and_refusing(trial, tmp_path, run):
    shutil.copytree(trial, tmp_path / "moved", ignore=shutil.ignore_patterns("killed"))
    study, root = tmp_path / "moved/trial.toml", tmp_path / "moved/out"
    study.write_text("# A comment changes nothing.\r\n" + TRIAL, "utf-8-sig")
    assert "Made 0 subjects" in run("study", study, "-o", root).stdout
    assert "12 subjects and 36 scans" in run("study", study, "--dry-run").stdout
    study.write_text(TRIAL.replace('cortex = "2%"', 'cortex = "3%"'))
    assert "holds another study" in run("study", study, "-o", root, code=2).stderr
    (root / "sub-03/notes.txt").write_text("mine")
    assert "notes.txt" in run("study", study, "--force -o", root, code=2).stderr
    assert "no study" in run("study", study, "-o", tmp_path / "moved", code=2).stderr
    before = checksum_of(load_spec(study))
    kb.save_volume(
        kb.Image(head()[0].data + 1, head()[0].grid), study.with_name("t1.nii.gz"), force=True
    )
    assert checksum_of(load_spec(study)) != before


def test_every_kind_of_group_and_a_subject_who_fails(files, run):
    from cohorts import fitted

    fitted().save("model.kbv")
    tensors, b0, labels = fibres()
    kb.save_tensors(tensors, "dt.nii.gz", "ants")
    kb.save_volume(b0, "b0.nii.gz")
    kb.save_volume(labels, "tracts.nii.gz")
    balls = two_balls()
    kb.save_volume(balls["image"], "balls.nii.gz")
    for n, fraction in enumerate(balls["fractions"]):
        kb.save_volume(fraction, f"{n}.nii.gz")
    for kind in ("white", "pial"):
        for side, surface in zip(("lh", "rh"), balls[kind], strict=True):
            kb.save_surface(surface, f"{side}.{kind}.gii")
    Path("cut.nii.gz").write_bytes(Path("t1.nii.gz").read_bytes()[:900])
    Path("all.toml").write_text("""
        [[groups]]
        name = "broken"
        count = 2
        baselines = [
            { image = "cut.nii.gz", seg = "seg.mgz" }, { image = "t1.nii.gz", seg = "seg.mgz" },
        ]
        spheres = [{ centre = [5, 0, 3], radius = 4, rate = ["1%", "7%"] }]
        [[groups]]
        name = "thin"
        count = 1
        thinning = { levels = [0.1, 0.2], scale = 2 }
        [[groups.baselines]]
        image = "balls.nii.gz"
        white = ["lh.white.gii", "rh.white.gii"]
        pial = ["lh.pial.gii", "rh.pial.gii"]
        fractions = ["0.nii.gz", "1.nii.gz", "2.nii.gz"]
        [[groups]]
        name = "new"
        count = 2
        variability = { model = "model.kbv" }
        rates = { wm = { low = "1%", high = "3%" } }
        [groups.diffusion]
        tensors = "dt.nii.gz"
        b0 = "b0.nii.gz"
        seg = "tracts.nii.gz"
        directions = 6
        pathology = { 7 = { axial = "-5%", radial = "5%", extent = 200 } }
    """)
    outcome = run("study all.toml --workers 1 -o out", code=1)
    (failure,) = table(Path("out/derivatives/knownbrain/failures.tsv"))
    assert "cut.nii.gz" in failure["error"]
    assert f"{failure['participant_id']} failed" in outcome.stderr
    assert len(list(Path("out").glob("sub-*"))) == 4
    assert_valid_bids(files / "out")
    truth = table(Path("out/derivatives/knownbrain/truth.tsv"))

    def column(name, **where):
        return [float(row[name]) for row in truth if where.items() <= row.items()]

    assert column("achieved", region="sphere 5,0,3,4") == pytest.approx([0.07], abs=1e-4)
    assert column("achieved", region="cortex", measure="thinning_mm") == pytest.approx([0.2, 0.4])
    assert column("axial", region="lesion", measure="fa_change") == pytest.approx(
        [0, -0.05] * 2, abs=1e-5
    )
    assert len(column("volume_ml", region="brain", baseline="template")) == 2
    assert Path("out/derivatives/knownbrain/templates/new_image.nii.gz").is_file()
    for dwi in Path("out").glob("*/ses-01/dwi/*.nii.gz"):  # it has the brain of its T1
        scan, layout = dwi.name.removesuffix("_dwi.nii.gz"), StudyLayout(Path("out"))
        moved = kb.warp(
            labels,
            kb.compose(
                kb.Field(np.zeros((*labels.grid.shape, 3)), labels.grid),
                kb.load_field(layout.file(scan, "template_backward.nii.gz")),
            ),
        )
        assert np.array_equal(
            moved.data, kb.load_labels(layout.file(scan, "labels.nii.gz", "dwi")).data
        )


def test_a_subject_depends_on_the_seed_and_its_id_alone(trial, tmp_path):
    subject = subjects_of(load_spec(trial / "trial.toml"))[4]
    (tmp_path / "derivatives/knownbrain/.partial").mkdir(parents=True)
    make_subject(Task(tmp_path, subject, fields=False))
    assert contents(tmp_path / "sub-05") == contents(trial / "out/sub-05")
    assert not list(tmp_path.rglob("*forward*"))


def test_draws_follow_their_distributions(files):
    Path("big.toml").write_text(TRIAL.replace("count = 9", "count = 3000"))
    subjects = [s for s in subjects_of(load_spec("big.toml")) if s.group.rates]
    drawn = np.array(
        [[s.sample(what, s.group.rates["hippocampus"]) for what in "ab"] for s in subjects]
    )
    assert (drawn.mean(), drawn.std()) == pytest.approx((0.04, 0.01), abs=4e-4)
    assert abs(np.corrcoef(drawn.T)[0, 1]) < 0.06
    assert sum(s.scanner.bias == "10%" for s in subjects) == 1500


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("times", "time", r"groups\[1\].time: .* Did you mean times"),
        ('cortex = "2%"', "cortex = 2", r"rates.cortex.*write 2%"),
        ('cortex = "2%"', "cortex = 2%", "not TOML"),
        ('cortex = "2%"', 'kortex = "2%"', "Did you mean 'cortex'"),
        ('sd = "1%", ', "", "mean, sd"),
        ("[1, 2]", "[2, 1]", "do not increase"),
        ("t1.nii", "t2.nii", r"baselines\[1\].image: There is no"),
        ('"4%", bias', '"400%", bias', "sites.south.noise: 400%"),
        ("count = 3", 'count = 3\nsites = ["east"]', "sites.east"),
        ("count = 3", "count = 3\nthinning = { levels = [0.1] }", "Thinning needs"),
        (
            "count = 3",
            'count = 3\nspheres = [{ centre = [128, 128, 90], radius = 5, rate = "5%" }]',
            "outside the scan",
        ),
        ("seed = 3", "version = 2", "Upgrade"),
    ],
)
def test_faults_are_found_before_any_work(files, old, new, words):
    Path("bad.toml").write_text(TRIAL.replace(old, new))
    with pytest.raises(kb.InputError, match=f"(?s)bad.toml.*{words}"):
        kb.run_study("bad.toml", "out")
    assert not Path("out").exists()


def test_baselines_from_a_bids_folder(trial, tmp_path):
    (tmp_path / "s.toml").write_text(
        f"[[groups]]\nname = 'a'\ncount = 2\nbaselines = '{trial / 'out'}'"
    )
    names = [b.image.name for b in load_spec(tmp_path / "s.toml").groups[0].baselines]
    assert names == [f"sub-{n:02d}_ses-00_T1w.nii.gz" for n in range(1, 13)]


def test_the_shipped_studies_have_the_papers_sizes():
    """test_examples.py runs them."""
    files = sorted((Path(__file__).parents[2] / "studies").glob("*.toml"))
    specs = {path.stem: load_spec(path, check_files=False) for path in files}
    assert len({name.split("-")[0] for name in specs}) == 7
    whole = specs["rusak-2022"].groups[0]
    assert whole.count * (1 + len(whole.follow_ups)) == 400

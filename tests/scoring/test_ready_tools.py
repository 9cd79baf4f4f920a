"""Ready commands, with stand-ins for the programs, and volumes from segmentations."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from phantoms import PLAIN, centred_grid, head
from scipy import ndimage
from test_running import here, script  # noqa: F401

import knownbrain as kb
from knownbrain.anatomy.labels.labelling import Labelling
from knownbrain.core.grid import Grid
from knownbrain.scoring.ready import catalogue, thickness
from knownbrain.scoring.ready.registration import around
from knownbrain.scoring.ready.segmentation import labelled_scans
from knownbrain.scoring.ready.workspace import Workspace

needs_shell = pytest.mark.skipif(sys.platform == "win32", reason="the tools are shell scripts")
COARSE = centred_grid((10, 10, 10), (2, 2, 2))


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    return result.save(tmp_path_factory.mktemp("ready") / "out", report=False)


def measured(card):
    return {pair.region: pair.measured for pair in card._pairs}


def put(path, value, grid=COARSE):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    kb.save_volume(kb.Image(np.full(grid.shape, value), grid), path)


@pytest.mark.parametrize(
    "names",
    [
        ("gm.nii.gz", "wm.nii.gz"),
        ("t1_pve_1.nii.gz", "t1_pve_2.nii.gz"),
        ("c1image.nii", "c2image.nii"),
        ("x_label-GM_probseg.nii.gz", "x_label-WM_probseg.nii.gz"),
    ],
)
def test_partial_volumes_are_summed_on_their_own_grid(folder, names):
    for name, before, after in zip(names, (0.6, 0.4), (0.45, 0.4), strict=True):
        put(f"t/00/{name}", before)
        put(f"t/01/{name}", after, centred_grid((20, 20, 20)))
    put("t/01/x_space-MNI_label-GM_probseg.nii.gz", 0.1)
    found = measured(kb.score(folder, measured="t"))
    assert [found[name] for name in ("gm", "wm", "brain")] == pytest.approx(
        [0.25, 0, 0.15], abs=1e-6
    )


def test_maps_that_are_no_fractions_are_refused(folder):
    put("t/00/gm.nii.gz", 255)
    with pytest.raises(kb.InputError, match=r"gm\.nii\.gz: Its values run from 255"):
        kb.score(folder, measured="t")


def test_a_number_outranks_the_maps_that_led_to_it(folder):
    def tool(baseline, out):
        put(out / "t1_pve_1.nii.gz", 0.5)
        return -2

    assert measured(kb.score(folder, run={"t": tool}, measure="pbvc")) == {"brain": 0.02}


def test_labels_of_both_scans_are_counted(folder):
    before = head()[1].data
    after = np.where((before == 17) & (np.indices(before.shape)[2] % 2 == 0), 2, before)

    def tool(scan):
        return kb.Labels(after if scan == "01" else before, PLAIN)

    found = measured(kb.score(folder, run={"t": tool}))
    lost = (before == 17).sum() - (after == 17).sum()
    assert found["Left-Hippocampus"] == pytest.approx(lost / (before == 17).sum())
    assert found["hippocampus"] == pytest.approx(lost / np.isin(before, (17, 53)).sum())
    assert found["brain"] == pytest.approx(0, abs=1e-12)


def test_a_bids_apps_own_names_are_read(folder):
    def app(bids, out):
        (out / "qc.tsv").write_text("participant_id\tsession_id\tsnr\nsub-01\tses-00\t3\n")
        rows = ["participant_id\tsession_id\twm_volume", "sub-01\tses-00\t50", "sub-01\tses-01\t49"]
        (out / "group.tsv").write_text("\n".join(rows))

    def segmenter(bids, out):
        for n, value in enumerate((0.5, 0.4)):
            put(out / f"sub-01/ses-0{n}/anat/sub-01_ses-0{n}_label-WM_probseg.nii.gz", value)

    card = kb.score(folder, run={"a": app, "b": segmenter})
    assert {p.tool: p.measured for p in card._pairs} == pytest.approx({"a": 0.02, "b": 0.2})


def test_a_missing_tool_says_how_to_get_it(folder, monkeypatch, run):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("ANTSPATH", raising=False)
    said = run("score", folder, "--tool syn --workers 1 -o out", code=2).stderr
    assert "conda install -c conda-forge ants" in " ".join(said.split())
    with pytest.raises(kb.InputError, match="Choose from: atropos"):
        kb.score(folder, tools="SyN2")


@needs_shell
def test_a_package_is_found_in_any_python_on_path(monkeypatch, tmp_path):
    script("python3", 'test "$3" = some-tool && echo 4.5')
    monkeypatch.setenv("PATH", f"{tmp_path / 'none'}:{tmp_path}")
    assert catalogue._package("some-tool") == catalogue.Installation(f"{tmp_path}/python3", "4.5")
    assert catalogue._package("another-tool") is None


# Its posteriors are 0.2, 0.4 and 0.4 in the mask, and 0.3, 0.3 and 0.4 from its second call on.
ATROPOS = f"""
test -e t1.nii || exit 1
exec {sys.executable} -c "
import nibabel as nib, os
mask, later = nib.load('mask.nii'), os.path.exists('called')
open('called', 'w').close()
for n, value in enumerate((0.3, 0.3, 0.4) if later else (0.2, 0.4, 0.4), 1):
    image = nib.Nifti1Image(mask.get_fdata() * value, mask.affine)
    nib.save(image, f'atroposSegmentationPosteriors{{n}}.nii.gz')"
"""


@needs_shell
def test_a_ready_tool_is_run_and_its_version_recorded(folder, monkeypatch, tmp_path):
    script("antsRegistration", "echo ANTs Version: 9.8.7; echo Compiled: 2.3")
    script("antsAtroposN4.sh", ATROPOS)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with pytest.raises(kb.InputError, match="needs a baseline with surfaces"):
        kb.score(folder, tools=["kellykapowski"])
    card = kb.score(folder, tools=["atropos"])
    found = measured(card)
    assert (1 - found["gm"]) / (1 - found["wm"]) == pytest.approx(0.75)
    assert card.manifest["tools"]["atropos"]["version"] == "9.8.7"
    assert "ANTs 9.8.7" in (card.save("scores", report=False) / "methods.md").read_text("utf-8")


@needs_shell
def test_a_step_that_fails_stops_a_ready_tool(tmp_path):
    script("step", "exit 4")
    with pytest.raises(kb.KnownbrainError, match="step ended with code 4"):
        Workspace(tmp_path, tmp_path, tmp_path).run("step -x")


def test_a_scan_is_cropped_in_millimetres_on_any_grid():
    fine, coarse = centred_grid((61, 61, 61)), centred_grid((21, 61, 61), (3, 1, 1))
    labels = np.zeros(fine.shape, int)
    labels[27:34, 30, 30] = 1
    part = around(kb.Image(np.ones(coarse.shape), coarse), kb.Labels(labels, fine)).grid
    assert part.to_world(np.array([[0, 0, 0], np.array(part.shape) - 1])).tolist() == [
        [-18, -15, -15],
        [18, 15, 15],
    ]


def test_the_baselines_labels_follow_the_head():
    image, labels = head()
    data = ndimage.gaussian_filter(np.choose(labels.data % 3, (0, 60, 110)).astype(float), 0.7)
    affine = PLAIN.affine.copy()
    affine[0, 3] += 2
    kb.save_volume(labels, "labels.nii")
    kb.save_volume(kb.Image(data, image.grid), "a.nii")
    kb.save_volume(kb.Image(data, Grid(PLAIN.shape, affine)), "b.nii")
    (_, _, first), (scan, _, second) = labelled_scans("labels.nii", "00", "01", "a.nii", "b.nii")
    assert scan == "01"
    assert np.array_equal(first.labels.data, second.labels.data)


def test_thickness_is_of_the_cortex_alone():
    image, labels = head()
    cerebrum = thickness._Cerebrum(Labelling.read(labels, None).segmentation(image))
    assert np.array_equal(cerebrum.filled, np.isin(labels.data, (4, 17, 53, 49)))
    voxels = np.argwhere(labels.data > 0)
    values = np.select([labels.data == 3, labels.data == 42], [2, 3], 9)[labels.data > 0]
    means = dict(cerebrum.means(voxels, values))
    assert (means["left-cortex"], means["right-cortex"]) == (2, 3)
    assert 2 < means["cortex"] < 3

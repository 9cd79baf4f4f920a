"""The scanner's presets, motion and voxel size, from the commands to the scores."""

import json

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from cohorts import fitted
from meshes import two_balls
from phantoms import centred_grid, distance, numpy_jacobian, points
from scipy import ndimage
from tissue_phantom import GRID, T1, anatomy, head, map_volumes, read

import knownbrain as kb

NOISE = 4
FINE = centred_grid((90, 90, 90), (0.6, 0.6, 0.6))


def stored(image, dtype=np.uint8, scale=1):
    return nib.Nifti1Image(np.rint(image.data * scale).astype(dtype), image.grid.affine)


def simulate(scanner, grid=GRID, *, loss="4%", noise=NOISE, **options):
    image, labels = head(T1, grid, skull=True, noise=noise)
    return kb.simulate_atrophy(
        stored(image), seg=labels, rates={"gm": loss}, scanner=scanner, **options
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return simulate("multisite", times=[1, 2], seed=3).save(tmp_path_factory.mktemp("r") / "out")


def deep_white(scan):
    return ndimage.binary_erosion(scan.extras["tissues"].data == 3, iterations=3)


def fine_power(values, mask):
    for axis in range(3):
        values = ndimage.correlate1d(values, [-1, 2, -1], axis)
    return values[mask].var()


def test_every_scan_has_fresh_noise_of_the_inputs_kind():
    first, second = simulate("retest", FINE).scans
    powers = [fine_power(scan.image.data, deep_white(scan)) for scan in (first, second)]
    assert powers[1] / powers[0] == pytest.approx(1, abs=0.1)
    assert np.sqrt(powers[0] / 6**3) == pytest.approx(NOISE, rel=0.15)
    both = (first.image.data, kb.warp(second.image, second.forward).data)
    noises = [(v - ndimage.gaussian_filter(v, 1))[deep_white(first)] for v in both]
    assert abs(np.corrcoef(noises)[0, 1]) < 0.15


def test_the_mean_over_seeds_is_the_loss():
    image, labels = head(T1, noise=2)
    options = {"seg": labels, "rates": {"gm": "8%"}, "scanner": kb.Scanner(preset="retest", bias=0)}
    volumes = np.zeros((2, 2, 2))
    for seed in range(4):
        for n, scan in enumerate(kb.simulate_atrophy(image, seed=seed, **options).scans):
            volumes[n] += read(scan.image.data[distance(GRID) < 24], T1), map_volumes(scan)
    shown, in_maps = 1 - volumes[1] / volumes[0]
    assert shown == pytest.approx([0.08, 0], abs=0.005)
    assert in_maps == pytest.approx([0.08, 0], abs=0.0005)


@pytest.mark.parametrize(
    ("dtype", "scale", "noise", "kept"),
    [
        (np.uint8, 1, NOISE, np.uint8),
        (">i2", 10, NOISE, np.int16),
        (np.uint8, 1, 0, np.float32),  # rounding would hide a small change
        (np.int8, 1.05, 2, np.int16),  # the bias field would saturate the white matter
    ],
)
def test_scans_keep_the_data_type_where_that_loses_nothing(dtype, scale, noise, kept, tmp_path):
    image, labels = head(T1, noise=noise)
    nib.save(stored(image, dtype, scale), tmp_path / "t1.nii")
    result = kb.simulate_atrophy(
        tmp_path / "t1.nii", seg=labels, rates={"gm": 0.01}, scanner="retest"
    )
    result.save(tmp_path / "out", report=False)
    files = [nib.load(tmp_path / f"out/{scan.name}/image.nii.gz") for scan in result.scans]
    assert files[0].header.binaryblock == files[1].header.binaryblock
    for file, scan in zip(files, result.scans, strict=True):
        assert file.get_data_dtype() == kept
        assert scan.image.data.min() >= 0
        np.testing.assert_array_equal(file.get_fdata(), scan.image.data)


def test_a_masked_background_stays_empty():
    image, labels = head(T1, noise=NOISE)
    masked = kb.Image(image.data * (distance(GRID) < 19), GRID)
    for scan in kb.simulate_atrophy(masked, seg=labels, rates={"gm": 0.04}, scanner="retest").scans:
        centre = ndimage.center_of_mass(scan.image.data > 0)
        assert not scan.image.data[distance(GRID, GRID.to_world(centre)) > 21].any()


def test_a_single_effect_overrides_its_part_of_a_preset(files, run):
    assert kb.Scanner().noise == 0
    own = kb.Scanner(preset="multisite", noise=0, reposition=(0, 0), distortion=0)
    assert (own.noise, own.moves, own.bias) == (0, False, kb.Scanner(preset="multisite").bias)
    for volume, name in zip(head(noise=NOISE), ("t1.nii", "seg.nii"), strict=True):
        kb.save_volume(volume, name)
    run("atrophy t1.nii --seg seg.nii --rate gm=1% --scanner retest --noise 0 --bias 0 -o out")
    baseline = kb.load_result("out").scans[0]
    assert baseline.image.data[deep_white(baseline)].std() < NOISE / 3
    assert baseline.pose is not None


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"preset": "rescan"}, "Choose from: none, retest, multisite"),
        ({"motion": (1,)}, "`motion`: Give 2 numbers, as MM,DEGREES"),
        ({"motion": (11, 0)}, "Give 0 to 10"),
        ({"voxel_size": (1, 0, 1)}, "`voxel_size`: .*Give"),
        ({"voxel_size": 2}, "`voxel_size`: .*Give"),
        ({"voxel_size": (0.5, 1, 1)}, "finer than the scan's"),
    ],
)
def test_bad_scanners_are_refused(options, words):
    with pytest.raises(kb.InputError, match=words):
        simulate(kb.Scanner(**options))


def test_poses_are_files_that_itk_composes_with_the_anatomys_field(folder):
    assert not list(folder.glob("0*/forward.nii.gz"))
    field = sitk.ReadImage(folder / "02/anatomy_forward.nii.gz", sitk.sitkVectorFloat64)
    chain = [
        sitk.ReadTransform(folder / "00/pose_backward.txt"),
        sitk.DisplacementFieldTransform(field),
        sitk.ReadTransform(folder / "02/pose_forward.txt"),
    ]
    baseline, _, last = kb.load_result(folder).scans
    brain = baseline.extras["tissues"].data > 1
    for start, step in zip(points(GRID)[brain][::97], last.forward.data[brain][::97], strict=True):
        point = tuple(start * [-1, -1, 1])
        for transform in chain:
            point = transform.TransformPoint(point)
        assert np.multiply(point, [-1, -1, 1]) == pytest.approx(start + step, abs=0.02)
    assert np.abs(kb.compose(last.forward, last.backward).data[brain]).mean() < 0.01
    # The field is also the images' own: it brings the follow-up's anatomy back onto the baseline's.
    assert (
        np.abs(kb.warp(last.extras["wm"], last.forward).data - baseline.extras["wm"].data).max()
        < 0.3
    )


def test_field_composes_them(folder, run, tmp_path):
    chain = ("00/pose_backward.txt", "01/anatomy_forward.nii.gz", "01/pose_forward.txt")
    reference = ["--reference", folder / "00/image.nii.gz"]
    run("field compose", *(folder / f for f in chain), *reference, "-o", tmp_path / "f.nii")
    difference = (
        kb.load_field(tmp_path / "f.nii").data - kb.load_result(folder).scans[1].forward.data
    )
    assert np.abs(difference).max() < 0.02


def test_apparent_is_the_change_between_two_distorted_scans(folder):
    result = kb.load_result(folder)
    shown = 1 - map_volumes(result.scans[2]) / map_volumes(result.scans[0])
    rows = [row for name in ("gm", "wm") for row in result.truth if row.region.lower() == name]
    apparent, achieved = np.transpose([(r.apparent, r.achieved) for r in rows if r.scan == "02"])
    assert shown == pytest.approx(apparent, abs=3e-4)
    assert np.abs(apparent - achieved).min() > 2e-3


@pytest.mark.parametrize("scanner", ["retest", kb.Scanner(voxel_size=(1, 1, 3))])
def test_the_true_field_scores_1_and_the_poses_alone_0(scanner, tmp_path):
    result = simulate(scanner, times=[1, 2, 3])
    still = simulate(scanner, loss=0, times=[1, 2, 3])
    for tool, own in (("ideal", result), ("rigid", still)):
        for scan in own.scans[1:]:
            kb.save_field(scan.forward, tmp_path / tool / scan.name / "forward.nii.gz")
    tools = {tool: tmp_path / tool for tool in ("ideal", "rigid")}
    card = kb.score(result.save(tmp_path / "out"), measured=tools)
    slopes = {row["tool"]: row["slope"] for row in card.scores if row["region"] == "gm"}
    assert slopes == pytest.approx({"ideal": 1, "rigid": 0}, abs=1e-3)
    errors = {r["tool"]: r["mean"] for r in card.quality if r["measure"] == "field_error_mm"}
    assert errors["ideal"] < 1e-5 < 0.01 < errors["rigid"]


def test_a_loaded_result_is_saved_as_it_was(folder, tmp_path):
    again = kb.load_result(folder).save(tmp_path / "again")
    for name in ("01/pose_forward.txt", "00/pose_backward.txt", "truth.tsv"):
        assert (again / name).read_bytes() == (folder / name).read_bytes()


def test_thick_slices_keep_the_tissues_and_show_the_loss():
    image, labels = head(T1)
    scanner = kb.Scanner(voxel_size=(1, 1.5, 3))
    result = kb.simulate_atrophy(image, seg=labels, rates={"gm": "5%"}, scanner=scanner)
    first, second = result.scans
    for volume in (first.image, second.image, second.labels, second.extras["gm"], second.forward):
        assert volume.grid.spacing == pytest.approx([1, 1.5, 3])
    tissue, white, _ = anatomy()
    assert map_volumes(first) == pytest.approx([(tissue - white).sum(), white.sum()], rel=0.01)
    lost = 4.5 * (first.image.data - second.image.data).sum(dtype=float) / (T1[1] - T1[0])
    assert lost == pytest.approx(0.05 * (tissue - white).sum(), rel=0.02)
    grey = first.extras["anatomy_labels"].data == 2
    assert numpy_jacobian(second.extras["anatomy_forward"])[grey] == pytest.approx(0.95, abs=1e-3)


def test_motion_corrupts_each_scan_in_its_own_way_and_leaves_it_in_place():
    result = simulate(kb.Scanner(motion=(2, 2)), noise=0, loss=0)
    clean = simulate(None, noise=0, loss=0).scans[0].image.data
    first, second = (scan.image.data for scan in result.scans)
    assert min(np.abs(first - clean).max(), np.abs(first - second).max()) > 5
    brain = distance(GRID) < 17
    slopes = np.stack([slope[brain] for slope in np.gradient(clean)], axis=1)
    for values in (first, second):
        assert np.abs(np.linalg.lstsq(slopes, (values - clean)[brain])[0]).max() < 0.1
    records = json.loads(json.dumps(result.manifest["scans"]))
    one, other = (records[name]["scanner"]["motion"] for name in ("00", "01"))
    assert one["trajectory"] != other["trajectory"]
    assert 0.1 < one["severity_mm"] < 2


def test_ringing_gives_no_negative_magnitude():
    values = 100.0 * (distance(GRID) < 16)
    options = {"rates": {"gm": "1%"}, "scanner": kb.Scanner(ringing="40%"), "render": "resample"}
    for scan in kb.simulate_atrophy(kb.Image(values, GRID), seg=head()[1], **options).scans:
        assert scan.image.data.min() >= 0
        assert scan.image.data[distance(GRID) > 17].max() > 3


def test_thinning_under_a_preset_with_motion_and_thick_slices(tmp_path):
    scanner = kb.Scanner(preset="retest", motion=(1, 1), voxel_size=(1.5, 1.5, 3))
    made = kb.simulate_thinning(**two_balls(), levels=0.5, scanner=scanner)
    result = kb.load_result(made.save(tmp_path / "out"))
    first, second = result.scans
    lost = next(
        row for row in result.truth if (row.region, row.measure) == ("cortex", "volume_loss")
    )
    difference = map_volumes(first) - map_volumes(second)
    assert difference[0] == pytest.approx(1000 * lost.achieved * lost.baseline_ml, rel=0.02)
    assert result.truth[0].apparent == pytest.approx(0.5, abs=1e-3)
    for scan in (first, second):
        assert scan.image.grid.spacing == pytest.approx([1.5, 1.5, 3])
        middle = np.mean([scan.surfaces[f"{side}.pial"].vertices for side in ("lh", "rh")], (0, 1))
        centre = ndimage.center_of_mass(scan.extras["gm"].data + scan.extras["wm"].data)
        assert scan.image.grid.to_world(centre) == pytest.approx(middle, abs=0.05)


def test_follow_ups_of_synthetic_subjects_show_their_loss():
    image, labels = head(T1, grid := centred_grid((36, 36, 36), (1.5, 1.5, 1.5)))
    options = {"image": image, "seg": labels, "rates": {"gm": "4%"}}
    _, first, second = kb.sample_variability(model := fitted(grid), **options).scans
    lost = 1.5**3 * (first.image.data - second.image.data).sum(dtype=float) / (T1[1] - T1[0])
    assert lost == pytest.approx(0.04 * map_volumes(first)[0], rel=0.03)
    assert 1 - map_volumes(second) / map_volumes(first) == pytest.approx([0.04, 0], abs=1e-4)
    again = kb.sample_variability(model, scanner="retest", **options)
    assert any("stay in place" in text for text in again.notices)


def test_a_study_under_a_preset_is_scored_by_its_fields(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image, labels = head(T1, skull=True, noise=NOISE)
    nib.save(stored(image), "t1.nii")
    kb.save_volume(labels, "seg.nii")
    (tmp_path / "s.toml").write_text(
        'sites = { a = { bias = "4%" } }\n[[groups]]\nname = "all"\ncount = 1\nscanner = "retest"\n'
        'baselines = [{ image = "t1.nii", seg = "seg.nii" }]\nrates = { gm = "3%" }\n'
    )
    assert not kb.run_study("s.toml", "study", cluster=kb.Cluster(workers=1)).failed
    raw = [nib.load(path) for path in sorted((tmp_path / "study/sub-01").rglob("*T1w.nii.gz"))]
    assert [file.get_data_dtype() for file in raw] == [np.uint8] * 2
    hidden = tmp_path / "study/derivatives/knownbrain"
    manifest = json.loads((hidden / "sub-01/sub-01_manifest.json").read_text())["anat"]
    scanner = manifest["options"]["scanner"]
    assert (scanner["preset"], scanner["bias"]) == ("retest", "4%")
    assert len(list(hidden.rglob("*label-GM_probseg.nii.gz"))) == 2
    options = {"rates": {"gm": "3%"}, "scanner": "retest", "seed": manifest["seed"]}
    true = kb.simulate_atrophy("t1.nii", seg="seg.nii", **options).scans[1].forward
    kb.save_field(true, "tool/sub-01_ses-01/forward.nii.gz")
    biases = [row["bias"] for row in kb.score("study", measured="tool").scores]
    assert biases == pytest.approx([0] * len(biases), abs=1e-5)


def test_the_baseline_may_have_a_noise_and_a_motion_of_its_own():
    def images(**effects):
        scanner = kb.Scanner(preset="retest", **effects)
        return [scan.image.data for scan in simulate(scanner, loss=0, noise=0).scans]

    good, bad = images(noise="2%"), images(noise="8%", motion=(2, 2))
    mixed = images(noise="8%", motion=(2, 2), baseline_noise="2%", baseline_motion=(0, 0))
    assert np.array_equal(mixed[1], bad[1])
    # Intensities are rounded to a sixteenth of the follow-ups' noise.
    assert np.abs(mixed[0] - good[0]).max() < 0.02 * np.abs(bad[0] - good[0]).max()

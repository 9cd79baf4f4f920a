"""Lesions on a phantom whose white matter has one known intensity in each contrast."""

from functools import cache

import numpy as np
import pytest
import tensors
from lesion_phantom import GRID, OWN, each, head, labels, mask, ml, scan, truth
from phantoms import centred_grid, distance, points, stored_as
from scipy import ndimage
from tissue_phantom import FLAIR, T1, T2

import knownbrain as kb
from knownbrain.anatomy.lesions.places import lateral_ventricles
from knownbrain.fields.scatter import scattered

SLICES = centred_grid((70, 76, 20), (0.9, 0.9, 3), (10, 4, -6))


@cache
def simulated():
    also = {"FLAIR": scan(FLAIR), "T2": scan(T2)}
    anatomy = kb.load_anatomy(scan(), seg=labels(), also=also)
    return kb.simulate(anatomy, kb.Lesions(3, size=0.04), times=[1, 2], scanner="none", seed=1)


@cache
def patient():
    also = {"FLAIR": scan(FLAIR, lesion=130)}
    return kb.load_anatomy(scan(lesion=70), seg=labels(), lesion_mask=mask(), also=also)


def pieces(volume, level=0.5):
    return ndimage.label(volume.data >= level, np.ones((3, 3, 3)))


def test_as_many_separate_lesions_appear_as_were_asked_for_and_stay():
    first, *later = simulated().scans
    assert not first.lesion.data.any()
    assert [pieces(s.lesion, level)[1] for s in later for level in (0.1, 0.5)] == [3, 3, 6, 6]
    assert [truth(simulated(), s.name, "new_lesion_count") for s in later] == [3, 6]
    assert (later[1].lesion.data >= later[0].lesion.data).all()
    assert (labels().data[later[1].lesion.data >= 0.5] == 2).all()


def test_the_truth_lists_each_lesion_as_the_written_maps_have_it():
    last, rows = simulated().scans[2], each(simulated(), "02")
    assert ml(last.lesion) == pytest.approx(truth(simulated(), "02", "new_lesion_ml"), rel=1e-3)
    ids = ndimage.maximum_filter(last.extras["lesion_ids"].data, 3)
    for number, row in enumerate(rows, 1):
        own = last.lesion.data * (ids == number)
        assert own.sum() / 1000 == pytest.approx(row.achieved, rel=3e-3)
        centre = GRID.to_world(np.array(ndimage.center_of_mass(own)))
        assert centre == pytest.approx([row.x_mm, row.y_mm, row.z_mm], abs=0.03)
        voxels = last.extras["lesion_ids"].data == number
        near = [
            ndimage.distance_transform_edt(labels().data != n)[voxels].min() <= 2 for n in (4, 3)
        ]
        assert row.place == ["periventricular", "juxtacortical", "deep"][[*near, True].index(True)]
    assert [row.onset for row in rows] == pytest.approx((np.arange(6) + 0.5) / 3)


def test_each_contrast_shows_the_true_volume_with_the_right_sign():
    first, _, last = simulated().scans
    ids, fractions = ndimage.maximum_filter(last.extras["lesion_ids"].data, 3), last.lesion.data
    changes = {n: last.contrasts[n].data - first.contrasts[n].data for n in first.contrasts}
    changes["T1"] = last.image.data - first.image.data
    for number, row in enumerate(each(simulated(), "02"), 1):
        own = ids == number
        levels = {
            n: (v * fractions)[own].sum() / (fractions[own] ** 2).sum() for n, v in changes.items()
        }
        for name, change in changes.items():
            assert change[own].sum() / levels[name] / 1000 == pytest.approx(row.achieved, rel=0.02)
        # Between white matter and CSF in T1 and T2, by the same fraction, and bright in FLAIR.
        water = levels["T1"] / (T1[0] - T1[2])
        assert 0.07 < water < 0.75
        assert levels["T2"] / (T2[0] - T2[2]) == pytest.approx(water, rel=0.02)
        assert 0.23 < levels["FLAIR"] / FLAIR[2] < 0.85
    assert not any(change[fractions == 0].any() for change in changes.values())


def test_lesions_count_as_brain_and_shrink_with_it():
    atrophy = kb.Atrophy({"wm": "8%"})
    alone = kb.simulate(head(), atrophy, times=2, scanner="none")
    both = kb.simulate(head(), [atrophy, kb.Lesions(3, size=0.04)], times=2, scanner="none", seed=1)
    assert [row for row in both.truth if row.measure == "volume_loss"] == list(alone.truth)
    for name in ("wm", "gm", "tissues"):
        assert np.array_equal(both.scans[1].extras[name], alone.scans[1].extras[name])
    expected = 0.92**2 * truth(simulated(), "02", "new_lesion_ml")
    assert truth(both, "01", "new_lesion_ml") == pytest.approx(expected, rel=0.01)
    assert ml(both.scans[1].lesion) == pytest.approx(expected, rel=0.01)
    pulled = kb.warp(simulated().scans[2].lesion, both.scans[1].backward)
    assert np.corrcoef(pulled.data.ravel(), both.scans[1].lesion.data.ravel())[0, 1] > 0.995


def test_a_moved_head_in_tilted_slices_shows_the_same_lesions():
    anatomy = kb.load_anatomy(scan(), seg=labels(), also={"FLAIR": scan(FLAIR, SLICES)})
    scanner = kb.Scanner(reposition=(3, 4), voxel_size=(1, 1, 2))
    plain, ill = (
        kb.simulate(anatomy, kb.Lesions(count, size=0.04), times=2, scanner=scanner, seed=1)
        for count in (0, 3)
    )
    before, after, still = plain.scans[1], ill.scans[1], simulated().scans
    assert after.lesion.grid.matches(after.image.grid)
    assert ml(after.lesion) == pytest.approx(ml(still[2].lesion), rel=2e-3)
    change = kb.Image(after.contrasts["FLAIR"].data - before.contrasts["FLAIR"].data, SLICES)
    expected = ml(still[2].contrasts["FLAIR"]) - ml(still[0].contrasts["FLAIR"])
    assert ml(change) == pytest.approx(expected, rel=0.03)
    for row in each(ill, "01"):
        centre = np.array([row.x_mm, row.y_mm, row.z_mm, 1])
        there = (after.contrast_matrices["FLAIR"] @ centre)[:3]
        for volume, point in ((change, there), (after.lesion, centre[:3])):
            near = volume.data * (distance(volume.grid, point) < 4)
            assert near.max() > 0.15 * volume.data.max()


@pytest.mark.parametrize("growth", [0.4, -0.3])
def test_the_lesions_of_a_mask_grow_and_shrink_in_their_own_intensity(growth):
    result = kb.simulate(patient(), kb.Lesions(growth=growth), times=[1, 2], scanner="none")
    first, _, last = result.scans
    assert np.array_equal(first.image, scan(lesion=70))
    assert ml(first.lesion) == pytest.approx(ml(mask()), rel=1e-3)
    for row, (centre, _) in zip(each(result, "02"), OWN, strict=True):
        assert row.achieved / row.baseline_ml == pytest.approx((1 + growth) ** 2, rel=1e-3)
        assert [row.x_mm, row.y_mm, row.z_mm] == pytest.approx(centre, abs=1)
    gained = ((1 + growth) ** 2 - 1) * ml(mask())
    assert truth(result, "02", "new_lesion_ml") == pytest.approx(max(gained, 0), rel=1e-3)
    assert truth(result, "02", "new_lesion_count") == 0
    assert (ml(last.image) - ml(first.image)) / (70 - T1[2]) == pytest.approx(gained, rel=0.03)
    in_flair = ml(last.contrasts["FLAIR"]) - ml(first.contrasts["FLAIR"])
    assert in_flair / (130 - FLAIR[2]) == pytest.approx(gained, rel=0.03)


def test_a_masks_lesions_are_white_matter_whatever_the_labels_say():
    wrong = kb.Labels(np.where(mask().data, 3, labels().data), GRID)
    anatomy = kb.load_anatomy(scan(lesion=70), seg=wrong, lesion_mask=mask())
    result = kb.simulate(anatomy, kb.Lesions(2), scanner="none")
    assert np.array_equal(result.scans[0].labels, labels())
    assert pieces(result.scans[1].lesion, 0.1)[1] == 4
    assert any("count as white matter" in notice for notice in result.notices)


def test_confluent_lesions_line_the_ventricle_and_grow_outwards():
    change = kb.Lesions(confluent=1.5, at_baseline=2, growth="20%", size=0.03)
    result = kb.simulate(head(), change, scanner="none")
    first, last = result.scans
    assert each(result, "00")[0].achieved == pytest.approx(1.5)
    assert each(result, "00")[0].place == "periventricular"
    assert len(each(result, "00")) == 3
    assert ml(last.lesion) / ml(first.lesion) == pytest.approx(1.2, rel=2e-3)
    assert (last.lesion.data >= first.lesion.data - 0.01).all()
    away = ndimage.distance_transform_edt(labels().data != 4)
    assert np.median(away[first.extras["lesion_ids"].data == 1]) < np.median(
        away[labels().data == 2]
    )
    assert first.image.data[first.lesion.data == 1].mean() < 0.85 * T1[2]


def test_the_seed_decides_the_lesions_and_neither_the_times_nor_the_voxel_order():
    def rows(anatomy, seed):
        result = kb.simulate(anatomy, kb.Lesions(3, size=0.04), scanner="none", seed=seed)
        return [(r.achieved, r.x_mm, r.y_mm, r.z_mm) for r in each(result, "01")]

    turned = stored_as(GRID, [[2, -1], [0, 1], [1, -1]])
    expected = [(r.achieved, r.x_mm, r.y_mm, r.z_mm) for r in each(simulated(), "01")]
    assert rows(kb.load_anatomy(scan(grid=turned), seg=labels(turned)), 1) == expected
    assert rows(head(), 2) != expected


def test_a_saved_result_has_them_all_and_shows_them(tmp_path):
    loaded = kb.load_result(simulated().save(tmp_path / "out"))
    assert loaded.truth == simulated().truth
    assert np.array_equal(loaded.scans[2].lesion, simulated().scans[2].lesion)
    page = (tmp_path / "out/report.html").read_text()
    assert "Lesions in the follow-up: FLAIR" in page
    assert "lesion-6" in page


def test_they_go_with_diffusion_whose_own_lesion_stays_apart():
    ill = kb.Pathology("wm", "-5%", "+5%", 50)
    b0 = kb.Image(np.full(GRID.shape, 100), GRID)
    diffusion = kb.Diffusion(tensors.fibres(GRID)[0], b0=b0, directions=6, pathology=ill)
    later = kb.simulate(head(), [kb.Lesions(1), diffusion], scanner="none").scans[1]
    assert later.extras["dwi_lesion"].data.sum() == 50
    assert pieces(later.lesion)[1] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (kb.Lesions(150, size=0.5), "had room for only"),
        (kb.Lesions(1500, at_baseline=600), "2,000 at most"),
        (kb.Lesions(confluent=90), "white matter around the ventricles has"),
        (kb.Lesions(growth="5%"), "baseline, which has none"),
        (kb.Lesions(confluent=100, growth="200%"), "would grow past"),
    ],
)
def test_lesions_without_room_are_refused(change, message):
    with pytest.raises(kb.InputError, match=message):
        kb.simulate(head(), change, scanner="none")


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda: np.roll(mask().data, 4, 1), "moved by 4 mm"),
        (lambda: mask().data[::-1], "mirrored"),
        (lambda: distance(GRID, (27, 27, 0)) < 2, "outside the brain"),
        (lambda: distance(GRID, (-9, 2, 5)) < 2, "in CSF"),
    ],
)
def test_a_mask_that_does_not_fit_is_refused(wrong, message, tmp_path):
    kb.save_volume(kb.Labels(wrong(), GRID), path := tmp_path / "wmh.nii.gz")
    with pytest.raises(kb.InputError, match=f"wmh.nii.gz: .*{message}"):
        kb.load_anatomy(scan(lesion=70), seg=labels(), lesion_mask=path).mask("wm")


def test_scattered_points_keep_their_sum_and_their_centre():
    rng = np.random.default_rng(0)
    places, amounts = rng.uniform(-9, 9, (400, 3)), rng.uniform(0.5, 1, 400)
    spread = scattered(places, amounts, SLICES, np.array([0.4, 0.4, 1.5]))
    assert 1000 * ml(spread) == pytest.approx(amounts.sum(), rel=1e-5)
    centre = np.tensordot(spread.data, points(spread.grid), 3) / spread.data.sum()
    assert centre == pytest.approx(np.average(places, 0, amounts), abs=0.01)


def test_ventricles_are_found_among_tissue_classes(data):
    image = data / "ixi/t1/IXI012-HH-1211_T1.nii.gz"
    own = kb.load_anatomy(
        image, seg=data / "ixi/labels/IXI012-HH-1211_T1_DLMUSE.nii.gz"
    ).head.segmented
    classes = type(own).of_tissues(own.image, own.box, own.tissues)
    true, found = lateral_ventricles(own), lateral_ventricles(classes)
    assert 2 * (true & found).sum() / (true.sum() + found.sum()) > 0.8


def test_a_study_samples_each_subjects_lesions_and_is_scored(tmp_path):
    volumes = {
        "t1": scan(lesion=70),
        "seg": labels(),
        "mask": mask(),
        "flair": scan(FLAIR, lesion=130),
    }
    for name, volume in volumes.items():
        kb.save_volume(volume, tmp_path / f"{name}.nii")
    (tmp_path / "ms.toml").write_text("""
        [[groups]]
        name = "ms"
        count = 2
        lesions = [1, 3]
        lesion-growth = { low = "10%", high = "30%" }
        scanner = { noise = "1%", motion = "0.1,0.1" }
        [[groups.baselines]]
        image = "t1.nii"
        seg = "seg.nii"
        lesion_mask = "mask.nii"
        also = { FLAIR = "flair.nii" }
    """)
    root = kb.run_study(tmp_path / "ms.toml", tmp_path / "ms", cluster=kb.Cluster(workers=1)).folder
    study = kb.load_result(root)
    assert sorted(r.achieved for r in study.truth if r.measure == "new_lesion_count") == [1, 3]
    rows = [r for r in study.truth if r.region == "lesion-1" and r.time]
    first, second = (row.achieved / row.baseline_ml - 1 for row in rows)
    assert 0.1 < min(first, second) < max(first, second) < 0.3
    assert all("FLAIR" in own.contrasts and own.lesion.data.max() == 1 for own in study.scans)
    masks = sorted(root.glob("derivatives/knownbrain/*/*/anat/*_lesion.nii.gz"))
    rows = [r for r in kb.score(root, measured={"true": masks}).quality if r["region"] == "lesions"]
    assert [(r["n"], r["mean"]) for r in rows if r["measure"] in ("f1", "dice")] == [(4, 1)] * 2

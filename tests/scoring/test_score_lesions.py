"""Masks whose hits and misses are known, scored lesion by lesion."""

import numpy as np
import pytest
from lesion_phantom import AXES, GRID, each, head, labels, scan
from phantoms import distance

import knownbrain as kb


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    change = kb.Lesions(2, at_baseline=2, size=0.05)
    result = kb.simulate(head(), change, times=[1, 2], scanner="none", seed=3)
    return result.save(tmp_path_factory.mktemp("lesions") / "out", report=False)


def scored(out, folder, masks, name="lesions"):
    for number, values in masks.items():
        (folder / number).mkdir(exist_ok=True)
        kb.save_volume(kb.Image(values, GRID), folder / number / f"{name}.nii.gz")
    card = kb.score(out, measured={"tool": folder})
    return card, {(row["region"], row["measure"]): row for row in card.quality}


def test_the_true_partial_volumes_score_perfectly(out, tmp_path):
    card, rows = scored(out, tmp_path, {s.name: s.lesion.data for s in kb.load_result(out).scans})
    means = {measure: row["mean"] for (region, measure), row in rows.items() if region == "lesions"}
    assert means == {
        "sensitivity": 1,
        "false_positives": 0,
        "f1": 1,
        "dice": 1,
        "volume_error_ml": 0,
    }
    assert rows["lesions", "f1"]["n"] == 3
    assert not any(row["missing"] for row in rows.values())
    (volume,) = card.scores
    assert volume["measure"] == "lesion_ml"
    assert volume["slope"] == pytest.approx(1, abs=0.002)
    assert "false positives" in (card.save(tmp_path / "scores") / "report.html").read_text()


def test_a_miss_and_a_false_positive_count_by_their_size_and_place(out, tmp_path):
    result = kb.load_result(out)
    last, listed = result.scans[2], each(result, "02")
    true = last.lesion.data >= 0.5
    stray = next(
        ball
        for side in np.r_[np.eye(3), -np.eye(3)]
        if not (last.lesion.data * (ball := distance(GRID, 19.8 * side * AXES) < 1.1)).any()
    )
    found = (true & (last.extras["lesion_ids"].data != 1)) | stray
    rows = scored(out, tmp_path, {"02": found})[1]
    assert rows["lesions", "sensitivity"]["mean"] == pytest.approx(5 / 6)
    assert rows["lesions", "f1"]["mean"] == pytest.approx(10 / 12)
    assert rows["lesions", "dice"]["mean"] == pytest.approx(
        2 * (true & found).sum() / (true.sum() + found.sum())
    )
    assert rows["lesions", "volume_error_ml"]["mean"] == pytest.approx(
        abs(found.sum() - last.lesion.data.sum()) / 1000, 1e-4
    )
    false = {
        region for (region, name), row in rows.items() if name == "false_positives" and row["mean"]
    }
    assert false == {"lesions", "lesions, under 0.05 mL", "lesions, juxtacortical"}
    alike = sum(row.place == listed[0].place for row in listed)
    assert rows[f"lesions, {listed[0].place}", "sensitivity"]["mean"] == pytest.approx(
        1 - 1 / alike
    )
    assert rows["lesions", "dice"]["missing"] == 2


@pytest.mark.parametrize(("found", "false"), [(labels().data == 2, 1), (np.zeros(GRID.shape), 0)])
def test_all_white_matter_or_nothing_finds_no_lesion(out, tmp_path, found, false):
    rows = scored(out, tmp_path, {"01": found})[1]
    assert [rows["lesions", m]["mean"] for m in ("sensitivity", "false_positives")] == [0, false]


def test_a_mask_of_new_lesions_is_not_charged_with_the_old(out, tmp_path):
    first, *later = kb.load_result(out).scans
    masks = {s.name: s.lesion.data - first.lesion.data for s in later}
    card, rows = scored(out, tmp_path, masks, "new_lesions")
    assert [rows["new lesions", m]["mean"] for m in ("sensitivity", "f1", "dice")] == [1, 1, 1]
    slopes = {row["measure"]: row["slope"] for row in card.scores}
    assert slopes == pytest.approx({"new_lesion_ml": 1, "new_lesion_count": 1}, abs=2e-3)


def test_a_scan_is_no_mask(out, tmp_path):
    with pytest.raises(kb.InputError, match=r"lesions\.nii\.gz: .* no mask of lesions"):
        scored(out, tmp_path, {"01": scan().data})

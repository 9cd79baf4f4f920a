"""DataFrames as answers, and measures that scoring has never heard of."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import knownbrain as kb
from knownbrain.results.frames import as_dataframe
from knownbrain.results.manifest import write_manifest
from knownbrain.scoring.bare_numbers import region_for
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.names import knowing
from knownbrain.truth.table import write_truth

THIRD = 0.1 / 3
LONG = pd.DataFrame(
    {
        "scan": [1, 1, 2, 2],
        "region": ["wm", "gm"] * 2,
        "measure": "volume_loss",
        "value": [THIRD, 1e-7, 0.04, np.nan],
    }
)
WIDE = LONG.pivot(index="scan", columns="region", values="value")
WANTED = {("01", "wm"): THIRD, ("01", "gm"): 1e-7, ("02", "wm"): 0.04}
CUSTOM = {"new_lesion_ml": "mL", "ventricle_volume": "fraction", "tilt": "deg", "snr": ""}


def folder_with(path, rows, units=(), regions=()):
    """All that scoring reads of a result, when it is given tables."""
    path.mkdir()
    write_truth(tuple(rows), path / "truth.tsv")
    manifest = {"format": "knownbrain-result", "format_version": 2, "command": "simulate"}
    manifest |= {"files": [], "inputs": {}, "options": {}, "seed": 0, "regions": list(regions)}
    manifest["versions"] = {"knownbrain": kb.__version__}
    manifest["scans"] = {f"0{n}": {"time": n} for n in range(3)}
    manifest["measures"] = {name: kb.Measure(name, units[name]).record for name in units}
    write_manifest(manifest, path)
    return path


def rows_of(measure, sizes, **more):
    return [
        kb.Truth(f"0{n}", region, measure, None, n * size, time=n, **more)
        for n in (1, 2)
        for region, size in sizes.items()
    ]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    rows = rows_of("volume_loss", {"wm": 0.02, "gm": 0.01}, baseline_ml=500)
    rows += rows_of("new_lesion_ml", {"lesions": 0.5})
    rows += rows_of("ventricle_volume", {"wm": 0.03}) + rows_of("snr", {"wm": 2e-6})
    rows += rows_of("tilt", {"wm": 3, "gm": 4})
    return folder_with(tmp_path_factory.mktemp("frames") / "out", rows, CUSTOM)


def found_in(card):
    return {(p.scan, p.region): p.measured for p in card._pairs if np.isfinite(p.measured)}


LAYOUTS = {
    "long": LONG,
    "sorted": LONG.sort_values("value"),
    "padded ids": LONG.assign(scan=["01", "01", "02", "02"]),
    "float ids": LONG.astype({"scan": float}),
    "nullable": LONG.convert_dtypes(),
    "categories": LONG.astype({"scan": "category", "region": "category"}),
    "objects": LONG.astype(object).where(LONG.notna(), None),
    "scan as index": LONG.set_index("scan"),
    "index kept as a column": LONG.set_index("scan", drop=False),
    "series": LONG.set_index(["scan", "region"])["value"],
    "named by measure": LONG.drop(columns="measure").rename(columns={"value": "volume_loss"}),
    "wide": WIDE,
    "wide with a column": WIDE.reset_index(),
    "wide, unnamed": WIDE.set_axis(["01", "02"]),
    "wide, unnamed integers": WIDE.set_axis([1, 2]),
    "transposed": WIDE.T,
    "transposed, unnamed": WIDE.T.rename_axis(None),
    "pivot": LONG.pivot(index="scan", columns=["measure", "region"], values=["value"]),
    "in parts": [LONG[:2].assign(tool="t"), LONG[2:].assign(tool="t")],
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_dataframe_is_read_exactly_in_any_layout(folder, name):
    assert found_in(kb.score(folder, measured=LAYOUTS[name], measure="volume_loss")) == WANTED


def test_the_positions_of_rows_are_no_scans(folder, tmp_path, monkeypatch):
    (here := tmp_path / "01").mkdir()
    monkeypatch.chdir(here)
    options = {"measured": {"t": WIDE.reset_index(drop=True)}, "measure": "volume_loss"}
    with pytest.raises(kb.InputError, match=r"measured\['t'\].*numbered 0 to 1.*`scans`"):
        kb.score(folder, **options)
    assert found_in(kb.score(folder, scans=np.array([1, 2]), **options)) == WANTED
    for rows in (LONG[:1], LONG[2:3]):
        with pytest.raises(kb.InputError, match="No answer"):
            kb.score(folder, measured=rows.drop(columns="scan"))
    with pytest.raises(kb.InputError, match="empty"):
        kb.score(folder, measured=LONG[:0])


def test_the_truth_scores_perfectly_in_every_measure(folder):
    truth = as_dataframe(row for entry in Dataset([folder]).entries for row in entry.truth)
    card = kb.score(folder, measured=truth.rename(columns={"achieved": "value"}))
    assert {row["measure"] for row in card.scores} == {"volume_loss", *CUSTOM}
    assert card.to_dataframe()["slope"].tolist() == pytest.approx([1] * len(card.scores))
    assert {name: card.manifest["measures"][name]["unit"] for name in CUSTOM} == CUSTOM


@pytest.mark.parametrize(
    ("columns", "measure", "scored"),
    [
        ({"new_lesion_ml": [1, 2]}, None, "new_lesion_ml"),
        ({"lesions new_lesion_ml (mm3)": [1000, 2000]}, None, "new_lesion_ml"),
        ({"lesions (mL)": [1, 2]}, "new_lesion_ml", "new_lesion_ml"),
        ({"region": "wm", "Ventricle volume (%)": [6, 12]}, None, "ventricle_volume"),
        ({"region": "wm", "measure": "tilt", "value": [6, 12], "unit": "deg"}, None, "tilt"),
        ({"gm": ["8 deg", "16 deg"]}, "tilt", "tilt"),
        ({"region": "wm", "snr": [4e-6, 8e-6]}, None, "snr"),
    ],
)
def test_a_custom_measure_is_read_with_its_unit(folder, columns, measure, scored):
    card = kb.score(folder, measured=pd.DataFrame({"scan": [1, 2]} | columns), measure=measure)
    (row,) = card.scores
    true = np.mean([pair.true for pair in card._pairs])
    assert (row["measure"], row["slope"]) == (scored, pytest.approx(2))
    assert row["bias"] == pytest.approx(true)


def test_a_custom_measure_is_never_taken_for_another(folder, tmp_path):
    with pytest.raises(kb.InputError, match=r"% is no unit of tilt\. Give it in deg"):
        kb.score(folder, measured=pd.DataFrame({"scan": [1], "wm": "3%"}), measure="tilt")
    other = folder_with(tmp_path / "other", rows_of("tilt", {"wm": 1}), {"tilt": "rad"})
    with pytest.raises(kb.InputError, match="in 'rad', and another's is in 'deg'"):
        kb.score([folder, other], measured=LONG)
    with pytest.raises(kb.InputError, match="not a known measure"):
        kb.score(folder_with(tmp_path / "plain", []), measured=LONG, measure="tilt")
    rows = rows_of("volume_loss", {"wm": 0.02}) + rows_of("volume", {"wm": 7})
    card = kb.score(folder_with(tmp_path / "clash", rows, {"volume": "mL"}), measured=LONG)
    assert "The measure 'volume' is not scored" in card.notices[0]


def test_a_bare_number_is_of_the_region_in_which_its_measure_was_changed(tmp_path):
    rows = [replace(row, asked=0.1) for row in rows_of("volume_loss", {"hippocampus": 0.1})]
    rows += [replace(row, asked=0.1) for row in rows_of("thinning_mm", {"entorhinal": 0.1})]
    rows += rows_of("volume_loss", {"entorhinal": 0.03}) + rows_of("tilt", {"stem": 1})
    regions = ["entorhinal", "hippocampus"]
    dataset = Dataset([folder_with(tmp_path / "out", rows, {"tilt": "deg"}, regions)])
    wanted = {"volume": "hippocampus", "thinning_mm": "entorhinal", "pbvc": "brain"}
    wanted |= {"fa": "lesion", "tilt": "stem"}
    with knowing(dataset.custom_measures()):
        assert {name: region_for(name, dataset)[0] for name in wanted} == wanted


def test_two_sides_are_held_against_the_mean_of_the_true_sides(tmp_path):
    sizes = {"insula": 0.12, "ctx-lh-insula": 0.1, "ctx-rh-insula": 0.2}
    folder = folder_with(tmp_path / "out", rows_of("thinning_mm", sizes))
    found = pd.DataFrame(
        {"scan": [0, 1, 2], "lh-insula": [3, 2.9, 2.8], "rh-insula": [2, 1.8, 1.6]}
    )
    card = kb.score(folder, measured=found, measure="thickness")
    assert [row["slope"] for row in card.scores] == pytest.approx([1] * 4)


@pytest.mark.parametrize(
    ("region", "measure", "values", "scored"),
    [
        ("lhCortexVol", "volume_loss", [0, 0.04, 0.08], "left-cortex"),
        ("Left-Cerebral-Cortex", "volume_ml", [250, 240, 230], "left-cortex"),
        ("Left-Cerebral-Cortex", "volume_ml", [0.005, 0.0045, 0.004], "Left-Cerebral-Cortex"),
        ("lh_MeanThickness", "thinning_mm", [0, 0.1, 0.2], "left-cortex"),
        ("ctx-lh-Cerebral-Cortex", "thinning_mm", [0, 0.3, 0.6], "ctx-lh-Cerebral-Cortex"),
    ],
)
def test_stray_voxels_are_not_the_whole_cortex(tmp_path, region, measure, values, scored):
    rows = rows_of("volume_loss", {"Left-Cerebral-Cortex": 0.1}, label=3, baseline_ml=0.005)
    rows += rows_of("volume_loss", {"ctx-lh-insula": 0.04}, label=1035, baseline_ml=250)
    sizes = {"left-cortex": 0.1, "ctx-lh-Cerebral-Cortex": 0.3, "ctx-lh-insula": 0.1}
    folder = folder_with(tmp_path / "out", rows + rows_of("thinning_mm", sizes))
    found = pd.DataFrame({"scan": [0, 1, 2], "region": region, "measure": measure, "value": values})
    slopes = {row["region"]: row["slope"] for row in kb.score(folder, measured=found).scores}
    assert slopes[scored] == pytest.approx(1, abs=1e-3)
    assert list(slopes.values()) == pytest.approx([1] * len(slopes), abs=1e-3)

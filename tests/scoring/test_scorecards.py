"""A scorecard as an object, and as a folder."""

import gc
import json
import pickle
import shutil
import tempfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import knownbrain as kb
from knownbrain.reports.figures import panels
from knownbrain.scoring.scorecard import load_scorecard
from knownbrain.scoring.sections import Section


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    return result.save(tmp_path_factory.mktemp("cards") / "out", report=False)


@pytest.fixture(scope="module")
def card(folder):
    (table := folder.with_name("t.csv")).write_text("scan,wm,hippocampus,gm\n01,0.03,0.1,n/a\n")
    tools = {"=a": table, "n/a": table, "007": folder / "01/forward.nii.gz"}
    return kb.score(folder, measured=tools, measure="volume_loss")


def test_a_saved_scorecard_is_read_back_whole(card, tmp_path):
    first = card.save(tmp_path / "first", report=False)
    loaded = load_scorecard(first)
    for name in ("scores", "quality", "comparisons"):
        assert getattr(card, name)
        assert getattr(loaded, name) == [pytest.approx(row) for row in getattr(card, name)]
    assert loaded.manifest["measures"]["volume_loss"]["unit"] == "fraction"
    second = loaded.save(tmp_path / "second", report=False)
    assert contents(first) == contents(second)


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def draw_drift(rows):
    figure, axes = panels(1, 1)
    axes[0, 0].plot([row["drift"] for row in rows], label="$脑 \\oops$")
    figure.legend()
    return figure


def test_a_section_is_saved_in_every_form_and_read_back(card, tmp_path):
    columns = {"tool": "Tool", "n": "n", "drift": "Drift, %", "drift_low": "", "drift_high": ""}
    cells = [("=a|b_", np.int64(3), np.float32(-0.5), -1.0, 0.25), ("007", 1, np.nan, None, None)]
    rows = [dict(zip(columns, own, strict=True)) for own in cells]
    section = Section("drift", "Drift", ["It <drifts>."], columns, rows, draw_drift)
    out = replace(card, sections=[section]).save(tmp_path / "out")
    assert "| =a\\|b\\_ | 3 | -0.500 (-1.00 to 0.250) |" in (out / "tables/drift.md").read_text()
    assert r"007 & 1 & n/a \\" in (out / "tables/drift.tex").read_text()
    assert (out / "figures/drift.pdf").read_bytes().startswith(b"%PDF")
    assert "It &lt;drifts&gt;." in (out / "report.html").read_text()
    assert kb.load_result(out).sections == [replace(section, draw=None)]
    card.save(out, force=True, report=False)
    assert not (out / "figures").exists()


@pytest.mark.parametrize("name", ["scores", "../up", "Drift", "agreement_brain"])
def test_a_section_cannot_take_the_place_of_another_file(name):
    with pytest.raises(kb.InputError, match="cannot be called"):
        Section(name, "A title")


def test_a_damaged_scorecard_is_refused(card, folder, tmp_path):
    with pytest.raises(kb.InputError, match="holds no scores"):
        load_scorecard(folder)
    out = card.save(tmp_path / "out", report=False)
    shutil.copy(out / "quality.tsv", out / "values.tsv")
    with pytest.raises(kb.InputError, match=r"values\.tsv.*Restore it"):
        load_scorecard(out)


def test_the_tables_are_lists_and_dataframes(card):
    assert card.scores[:1] + [] == [card.scores[0]]  # noqa: RUF005
    assert json.loads(json.dumps(card.scores)) == card.scores
    frame = card.to_dataframe().set_index(["tool", "region"])
    assert frame.loc[("=a", "wm"), "bias"] == pytest.approx(0.01, abs=1e-4)
    assert frame["slope_low"].dtype == float
    assert frame["slope_low"].isna().all()
    assert card.comparisons.to_dataframe()["p"].tolist() == [r["p"] for r in card.comparisons]


def test_a_scorecard_is_shown_plotted_and_pickled(card):
    copy = pickle.loads(pickle.dumps(card))
    assert (copy.scores, copy.quality) == (card.scores, card.quality)
    assert copy.to_dataframe().equals(card.to_dataframe())
    assert repr(copy).startswith("<Scorecard of =a, n/a")
    assert len(repr(copy)) < 100
    shown = copy._repr_html_()
    assert "<td>=a</td><td>wm</td><td>volume loss</td><td>1</td><td>1.00 %</td>" in shown
    against, _ = copy.plot("WM").axes
    points = [line.get_xydata().tolist() for line in against.lines if line.get_marker() == "o"]
    assert points[0] == [pytest.approx([2, 3], abs=0.01)]
    with pytest.raises(kb.InputError, match="No tool gave"):
        copy.plot("nowhere")


def test_a_result_is_scored_without_a_folder(result, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    found = pd.DataFrame({"scan": [1], "wm": [0.03]})
    card = kb.score(result, measured=found, measure="volume_loss")
    assert card.scores[0]["bias"] == pytest.approx(0.01, abs=1e-4)
    assert card.quality.to_dataframe().columns[0] == "tool"
    assert [own["path"] for own in card.manifest["inputs"].values()] == [None, None]
    del card
    gc.collect()
    assert not list(tmp_path.iterdir())

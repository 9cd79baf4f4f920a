"""Any pair of time points, consistency, and tools that are functions or take many scans."""

import os
import sys
from functools import partial
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from phantoms import head
from test_running import here, script  # noqa: F401
from test_score_frames import folder_with

import knownbrain as kb
from knownbrain.scoring.commands import filled, words_of
from knownbrain.scoring.consistency import inconsistencies
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.fields import _true_field
from knownbrain.scoring.scan_names import PairError

SCANS = ("00", "01", "02")
# Each scan's value, of which every change follows by its measure's definition.
VALUES = {
    "volume_loss": (500, 400, 250),
    "thinning_mm": (2.5, 2.3, 1.9),
    "fa_change": (0.5, 0.4, 0.45),
}


def change(measure, start, end):
    old, new = (VALUES[measure][int(scan)] for scan in (start, end))
    return {"volume_loss": 1 - new / old, "thinning_mm": old - new}.get(measure, new / old - 1)


@pytest.fixture(scope="module")
def stated(tmp_path_factory):
    rows = [
        kb.Truth(scan, "brain", measure, None, change(measure, "00", scan), baseline_ml=500)
        for scan in SCANS[1:]
        for measure in VALUES
    ]
    return folder_with(tmp_path_factory.mktemp("pairs") / "out", rows)


@pytest.fixture(scope="module")
def moved(tmp_path_factory):
    """Three scans, each in a pose of its own."""
    image, labels = head()
    changes = [kb.Atrophy({"wm": "8%", "cortex": "6%"})]
    anatomy = kb.load_anatomy(image, seg=labels)
    result = kb.simulate(anatomy, changes, times=[1, 2], scanner="retest", seed=1)
    return result.save(tmp_path_factory.mktemp("pairs") / "moved", report=False)


def table(tool=change):
    rows = [
        (end, start, "brain", measure, tool(measure, start, end))
        for start, end in permutations(SCANS, 2)
        for measure in VALUES
    ]
    return pd.DataFrame(rows, columns=["scan", "start", "region", "measure", "value"])


def errors_of(card):
    found = inconsistencies([*card._pairs, *card._other_pairs], card._dataset)
    return {(own.region, own.measure, *own.scans): own.error for own in found}


def test_the_truth_of_every_pair_and_a_perfect_tool(stated):
    card = kb.score(stated, measured={"t": table()})
    assert (len(card._pairs), len(card._other_pairs)) == (6, 12)
    for pair in (*card._pairs, *card._other_pairs):
        wanted = change(pair.measure, pair.start or "00", pair.scan)
        assert (pair.true, pair.measured) == pytest.approx((wanted, wanted))
    assert [row["n"] for row in card.scores] == [2, 2, 2]
    assert list(errors_of(card).values()) == [0] * 12
    assert card.sections[0].sentences == (
        "t is consistent: it has no error of symmetry and transitivity.",
    )


def test_an_offset_shows_in_both_tests_and_is_saved(stated):
    card = kb.score(stated, measured={"t": table(lambda *pair: change(*pair) + 0.01)})
    errors = errors_of(card)
    assert errors["brain", "thinning_mm", "01", "02"] == pytest.approx(0.02)
    assert errors["brain", "thinning_mm", *SCANS] == pytest.approx(0.01)
    assert errors["brain", "volume_loss", "00", "01"] == pytest.approx(1 - 0.79 * 1.24)
    assert errors["brain", "volume_loss", *SCANS] == pytest.approx(0.49 - 0.79 * 0.615)
    assert errors["brain", "fa_change", "00", "01"] == pytest.approx(0.81 * 1.26 - 1)
    rows = {(row["measure"], row["test"]): row for row in card.sections[0].rows}
    row = rows["volume_loss", "transitivity"]
    assert (row["unit"], row["n"], row["mean"]) == ("%", 1, pytest.approx(0.415))
    bars = card.sections[0].draw(card.sections[0].rows).axes[2].patches
    assert [bar.get_width() for bar in bars] == pytest.approx([0.02])
    again = kb.load_result(card.save("scores", report=False))
    for name in ("_pairs", "_other_pairs"):
        ids = ([(p.start, p.scan) for p in getattr(own, name)] for own in (card, again))
        assert next(ids) == next(ids)


def test_absolute_values_give_every_pair_when_asked(stated):
    volumes = pd.DataFrame({"scan": SCANS, "brain": [900, 800, 750]})
    assert not kb.score(stated, measured=volumes, measure="volume").sections
    card = kb.score(stated, measured=volumes, measure="volume", pairs="all")
    found = {(pair.start, pair.scan): pair.measured for pair in card._other_pairs}
    assert found["02", "01"] == pytest.approx(1 - 800 / 750)
    assert list(errors_of(card).values()) == [0] * 4


@pytest.mark.parametrize(
    ("name", "pair"),
    [
        *(("02_since_01", "02_since_01"), ("runs/00_since_02/measured.txt", "00_since_02")),
        *(("01_to_02", "02_since_01"), ("x/02-to-00.csv", "00_since_02"), ("02_since_00", "02")),
        *(("a/01/to/02/t.csv", "02"), ("run01_to_check/02/t.csv", "02")),
        ("since_2020/02/loss_since_baseline.csv", "02"),
    ],
)
def test_the_names_of_pairs(stated, name, pair):
    assert Dataset([stated]).find(name, later=True, directed=True).id == pair


def test_a_pair_is_never_guessed(stated, moved):
    for name in ("01_to_02_warp.nii.gz", "02_since_07"):  # ANTs' users put the moving scan first
        with pytest.raises(PairError):
            Dataset([stated]).find(name, later=True)
    both = Dataset([stated, moved])
    assert both.find("moved/02_since_01").baseline.id == "moved/01"
    with pytest.raises(PairError, match="not of one subject"):
        both.find("moved/02_since_out/01")


def true_field(folder, baseline_scan, scan):
    """By way of the fields between the baseline and each scan."""
    start, end = (kb.load_result(folder).scans[int(own)] for own in (baseline_scan, scan))
    if "00" in (baseline_scan, scan):
        return end.forward if baseline_scan == "00" else start.backward
    return kb.compose(start.backward, end.forward)


def test_true_fields_are_right_in_every_pair_and_consistent(moved):
    grid = kb.load_image(moved / "00/image.nii.gz").grid
    tools = {
        "true": partial(true_field, moved),
        "ours": lambda baseline_scan, scan: _true_field(
            Dataset([moved]).find(f"{scan}_since_{baseline_scan}")
        ),
        "still": lambda baseline: kb.Field(np.zeros((*grid.shape, 3)), grid),
    }
    card = kb.score(moved, run=tools, pairs="all")
    pairs = [p for p in card._other_pairs if (p.tool, p.region) == ("true", "wm")]
    assert len(pairs) == 4
    for pair in pairs:
        assert pair.measured == pytest.approx(pair.true, abs=2e-3)
        assert pair.true == pytest.approx(1 - 0.92 ** (int(pair.scan) - int(pair.start)), rel=0.2)
    # The first tool's fields are interpolated once more than those of the truth.
    assert {row["mae"] for row in card.sections[0].rows if row["tool"] != "true"} == {0}
    assert {row["n"] for row in card.quality} == {2}


def test_a_tool_of_pairs_may_measure_both_scans_anew(moved):
    def tool(baseline, image):
        scale = 1 + int(image.parent.name)  # so no two runs agree on a scan
        sizes = [scale * 100 * 0.9 ** int(path.parent.name) for path in (baseline, image)]
        return pd.DataFrame({"scan": [baseline, image], "wm volume (mL)": sizes})

    card = kb.score(moved, run={"t": tool}, pairs="all")
    pairs = [*card._pairs, *card._other_pairs]
    assert len(pairs) == 6
    for pair in pairs:
        assert pair.measured == pytest.approx(1 - 0.9 ** (int(pair.scan) - int(pair.start or 0)))


def test_the_kept_runs_of_all_pairs_can_be_read_again(moved):
    def tool(baseline_scan, scan):
        return {"wm": 0.01 * int(scan) - 0.03 * int(baseline_scan)}

    first = kb.score(moved, run={"t": tool}, measure="volume_loss", pairs="all", work="work")
    again = kb.score(moved, measured={"t": "work/t"}, measure="volume_loss")
    assert len(first._other_pairs) == 4
    assert (first._pairs, set(first._other_pairs)) == (again._pairs, set(again._other_pairs))


def size(scan):
    return 100 - 10 * int(scan)


@pytest.mark.parametrize(
    "tool",
    [
        lambda scan: size(scan),
        lambda scan, unused=1: {"wm": np.float32(size(scan))},
        lambda scan: [{"region": "wm", "value": size(scan)}],
        lambda scan: pd.Series({"wm": size(scan)}),
        lambda scan, out: (
            (out / "measured.csv").write_text(f"region,value\nwm,{size(scan)}") and None
        ),
        lambda scans: [size(scan) for scan in scans],
        lambda times: {"wm": [size(time) for time in times]},
        lambda images: {"scan": images, "wm": [size(path.parent.name) for path in images]},
        lambda images: {"scan": ["ses-02", "ses-00", "ses-01"], "wm": [80, 100, 90]},
    ],
)
def test_what_a_function_may_return(moved, tool):
    card = kb.score(moved, run={"t": tool}, measure="volume", region="wm")
    assert [(p.region, p.scan, round(p.measured, 9)) for p in card._pairs] == [
        ("wm", "01", 0.1),
        ("wm", "02", 0.2),
    ]


@pytest.mark.parametrize(
    ("tool", "words"),
    [
        (lambda a, b: 0, "parameter `a`"),
        (lambda out: 0, "takes no scan"),
        (lambda image, images: 0, "stands for nothing"),
        (lambda image: "much", "It returned a str"),
        (lambda images: [1, 2, 3, 4], "4 bare numbers for 3 scans"),
        (lambda image: 1 / 0, r"(?s)ZeroDivisionError.*1 / 0.*tool\(image=Path\('.*00/image"),
    ],
)
def test_a_function_that_cannot_be_used(moved, tool, words):
    with pytest.raises(kb.KnownbrainError, match=words):
        kb.score(moved, run={"t": tool}, measure="volume", work="work")


def logged(baseline, gain):
    with Path("calls").open("a") as file:
        file.write("x")
    return gain


def test_a_function_runs_again_only_when_it_changes(moved):
    for gain, calls in ((-1, 2), (-1, 2), (-2, 4)):
        card = kb.score(moved, run={"t": partial(logged, gain=gain)}, measure="pbvc", work="work")
        assert (len(Path("calls").read_text()), card._pairs[0].measured) == (calls, -gain / 100)
    assert card.manifest["options"]["run"] == {"t": ["test_pairs.logged"]}


def test_no_path_of_a_tool_leads_to_the_truth(moved):
    seen = []

    def tool(baseline, image, out):
        root = Path(os.path.commonpath([baseline, image, out]))
        files = [path for path in root.rglob("*") if not path.is_dir()]
        assert sorted(files) == [baseline, image]
        assert all(path.resolve() == path and path.stat().st_nlink == 1 for path in files)
        assert image.read_bytes() == (moved / image.parent.name / image.name).read_bytes()
        (out / "input").symlink_to(image)
        seen.append(root)
        return -1

    kb.score(moved, run={"t": tool}, measure="pbvc", work=(work := moved.with_name("runs")))
    assert len(seen) == 2
    assert not any(root.exists() or root.is_relative_to(moved.parent) for root in seen)
    assert (work / "t/02/input").read_bytes() == (moved / "02/image.nii.gz").read_bytes()


def test_a_list_fills_words_or_a_line():
    words = words_of(["t", "{images}", "--at={times}", "sh {images} x", "print(f'{times}')"])
    assert filled(words, {"images": ["a", "b c"], "times": [0, 1.5]})[1:] == [
        *("a", "b c", "--at=0", "--at=1.5", "sh a 'b c' x", "print(f'{times}')")
    ]


APP = """
cd "$1"; find . -type f | sort > "$2/seen"; echo participant_id,session_id,wm > "$2/measured.csv"
for scan in ${3:+sub-$3/ses-*} $(test -n "$3" || echo sub-*/ses-*); do
    echo "$scan" | awk -F'[-/]' '{print "sub-" $2 ",ses-" $4 "," 100 - $2 * $4}'
done >> "$2/measured.csv"
"""


@pytest.mark.skipif(sys.platform == "win32", reason="the tool is a shell script")
@pytest.mark.parametrize(("more", "run"), [("", "all"), ("{participant_label}", "sub-02")])
def test_a_bids_app(moved, more, run):
    Path("copy").mkdir()
    for path in moved.iterdir():
        Path("copy", path.name).symlink_to(path)
    script("app.sh", APP)
    tool = {"app": f"./app.sh {{bids}} {{out}} {more}"}
    card = kb.score([moved, "copy"], run=tool, measure="volume", work="work")
    found = {pair.scan: round(pair.measured, 9) for pair in card._pairs}
    assert found == {"moved/01": 0.01, "moved/02": 0.02, "copy/01": 0.02, "copy/02": 0.04}
    seen = Path("work/app", run, "seen").read_text().split()
    assert [name for name in seen if "sub-01" not in name] == [
        *("./dataset_description.json", "./participants.tsv"),
        *(f"./sub-02/ses-{n}/anat/sub-02_ses-{n}_T1w.nii.gz" for n in SCANS),
        "./sub-02/sub-02_sessions.tsv",
    ]

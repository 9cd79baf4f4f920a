"""A small study with its report, and its scores as a paper needs them."""

import json
import re
import shutil
from dataclasses import replace
from unittest.mock import patch
from xml.etree import ElementTree

import numpy as np
import pytest
from browser import chromium, faults_of
from pages import Page
from phantoms import centred_grid, head

import knownbrain as kb
from knownbrain.cli.summary import print_scores
from knownbrain.reports.cohort import CohortReport
from knownbrain.results.studies import StudyLayout
from knownbrain.runtime.cluster import Outcome
from knownbrain.scoring.findings import findings
from knownbrain.scoring.scatter import _against_truth, _by_tool, agreements
from knownbrain.scoring.sections import Section
from knownbrain.truth.table import read_truth

STUDY = """
seed = 41
fields = false
[[groups]]
name = "patients"
count = 4
baselines = [{ image = "a.nii", seg = "seg.nii" }, { image = "b.nii", seg = "seg.nii" }]
times = [1, 2]
rates = { wm = ["1%", "2%", "3%", "4%"] }
scanner = { noise = "1%", bias = "30%", reposition = "1,2" }
render = "resample"
[[groups]]
name = "controls"
count = 2
baselines = [{ image = "c.nii", seg = "seg.nii" }]
scanner = { preset = "retest", noise = "1%" }
[[groups]]
name = "doomed"
count = 2
baselines = [{ image = "c.nii", seg = "seg.nii" }]
rates = { wm = ["0%", "89%"], cortex = ["0%", "-89%"] }
scanner = { preset = "retest", noise = "1%" }
"""
NASTY = "<b>_a|b$&%"
KEY = ("wm", "volume_loss")


def in_this_process(function, tasks, *_, **__):
    for key, task in tasks.items():
        try:
            function(task)
            yield Outcome(key)
        except kb.KnownbrainError as error:
            yield Outcome(key, fault=str(error))


def run_study(file, folder, **options):
    with patch("knownbrain.study.run.run_tasks", in_this_process):
        return kb.run_study(file, folder, **options)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    image, labels = head(centred_grid((24, 27, 23), (1.5, 1.5, 1.5)))
    for n, name in enumerate("abc"):
        kb.save_volume(kb.Image(image.data * (1 + n), image.grid), folder / f"{name}.nii")
    kb.save_volume(labels, folder / "seg.nii")
    (folder / "study.toml").write_text(STUDY)
    assert len(run_study(folder / "study.toml", folder / "study").failed) == 1
    return StudyLayout(folder / "study")


@pytest.fixture(scope="module")
def card(study):
    """Of a tool that finds half and adds 1 %, and of one that is right but for one scan."""
    truth = (
        kb.load_result(study.root).to_dataframe().query("region == 'wm' and group == 'patients'")
    )
    truth, noise = truth.reset_index(), np.random.default_rng(0).normal(0, 1e-4, (2, 8))
    values = {"half": 0.5 * truth.achieved + 0.01 + noise[0], NASTY: truth.achieved + noise[1]}
    values[NASTY][3] += 0.5
    tools = {name: truth[["scan"]].assign(wm=own) for name, own in values.items()}
    return kb.score(study.root, measured=tools, measure="volume_loss")


@pytest.fixture(scope="module")
def saved(card, study):
    return card.save(study.root.with_name("scores"))


def test_the_figures_are_files_of_both_kinds(saved):
    stems = [f"{kind}_wm_volume_loss" for kind in ("agreement", "bland_altman")]
    found = sorted(path.name for path in (saved / "figures").iterdir())
    assert found == [f"{stem}.{end}" for stem in stems for end in ("pdf", "svg")]
    for stem in stems:
        assert ElementTree.parse(saved / f"figures/{stem}.svg").getroot().tag.endswith("svg")
        assert b"/Type3" not in (pdf := (saved / f"figures/{stem}.pdf").read_bytes())
        assert b"/FontFile2" in pdf


def test_each_tool_has_a_panel_and_a_scale_of_its_own(card):
    half, wild = _by_tool(_against_truth, agreements(card, [KEY])[KEY], {}).axes
    assert (half.get_title(), wild.get_title()) == ("half", NASTY)
    assert half.get_ylim()[1] < 12 < 50 < wild.get_ylim()[1]
    (line,) = (own.get_xydata() for own in half.lines if own.get_linestyle() == "-")
    np.testing.assert_allclose(line[:, 1], 1 + line[:, 0] / 2, atol=0.03)
    named = [
        [own.get_text() for own in axes.texts if "sub-" in own.get_text()] for axes in (half, wild)
    ]
    assert named == [[], [max(card._pairs, key=lambda pair: np.nan_to_num(pair.measured)).scan]]


def test_the_band_is_the_jackknifes_and_meets_the_intercepts_interval(card):
    own = agreements(card, [KEY])[KEY][0]
    (x, y), at = own.values, np.array([0, 2.5, 9])
    brains = np.array([card._simulation.anatomy[pair.subject] for pair in own.pairs])
    one, other = (
        np.polyval(np.polyfit(x[brains != b], y[brains != b], 1), at) for b in set(brains)
    )
    np.testing.assert_allclose(own.reach(at), 12.7062 * abs(one - other) / 2, rtol=1e-3)
    assert (own.line(at) + own.reach(at))[0] == pytest.approx(100 * own.row["intercept_high"])


def test_the_terminal_the_page_and_the_tables_have_one_unit(card, saved, capsys):
    (row,) = (own for own in card.scores if own["tool"] == "half")
    assert -0.01 < row["bias"] < -0.001  # a fraction, as in scores.tsv
    print_scores(card, saved, no_report=False)
    percent = f"{100 * row['bias']:.3f}"
    assert f" {percent} % " in capsys.readouterr().out
    assert percent in Page(saved / "report.html").text
    assert f"| {percent} (" in (saved / "tables/scores_volume_loss.md").read_text("utf-8")
    assert f"$-${percent[1:]}" in (saved / "tables/scores_volume_loss.tex").read_text("ascii")


def test_the_page_opens_with_what_the_tools_get_wrong(card, saved):
    page, said = Page(saved / "report.html"), findings(card)
    assert re.search(r"finds only about 50 % .* gives (1\.0\d|0\.99\d) %", said["half"][0])
    assert "cannot tell" in said[NASTY][0]
    assert page.text.index(said["half"][0]) < page.text.index("Bias, %")
    assert NASTY in page.text
    led = findings(replace(card, sections=[Section("mine", "Mine", leads=True)]))
    assert not any("slope" in sentence for own in led.values() for sentence in own)


def test_the_methods_tell_what_was_done_and_cite_only_that(saved):
    text = (saved / "methods.md").read_text("utf-8")
    for words in (
        f"18 scans of 7 subjects from 3 baseline brains with knownbrain {kb.__version__}",
        f"numpy {np.__version__}",
        "random seed 41,",
        "In “patients”, each scan was given Rician noise of 1 % (on top of the baseline's own)",
        "Shared noise flatters a tool. In “patients”,",
        "(resample or dilute) wrongs a tool that reads intensities. In “patients”,",
    ):
        assert words in text
    assert "One baseline" not in text
    assert re.findall(r"@\w+{(\w+),", (saved / "references.bib").read_text("ascii")) == [
        "khanal2017"
    ]


def test_a_scorecard_outlives_its_study(saved, tmp_path):
    copy = shutil.copytree(saved, tmp_path / "copy")
    manifest = json.loads((copy / "manifest.json").read_text())
    manifest["inputs"]["truth 1"]["path"] = str(tmp_path / "gone/truth.tsv")
    (copy / "manifest.json").write_text(json.dumps(manifest))
    again = kb.load_result(copy).save(tmp_path / "again", report=False)
    assert (again / "methods.md").read_bytes() == (saved / "methods.md").read_bytes()
    assert not (again / "figures").exists()
    del manifest["simulation"]  # as an earlier version wrote it
    (copy / "manifest.json").write_text(json.dumps(manifest))
    older = kb.load_result(copy)
    assert agreements(older, [KEY])[KEY][0].reach(np.zeros(1)) is None
    text = (older.save(tmp_path / "older", report=False) / "methods.md").read_text("utf-8")
    assert "cannot be told" in text


def rows_of(path):
    rows = re.findall(r"<tr>(.*?)</tr>", path.read_text("utf-8"))
    return [re.findall(r"<td[^>]*>([^<]*)", row) for row in rows]


def test_a_studys_page_has_its_design_its_rates_and_its_failure(study):
    assert list(study.root.rglob("*.html")) == [study.report]
    rows, rate = rows_of(study.report), "wm: volume loss, % per unit time"
    (found,) = (list(map(float, row[2:])) for row in rows if row[:2] == [rate, "patients"])
    assert found == pytest.approx([4, 2.5, np.std([1, 2, 3, 4], ddof=1), 1, 4], abs=0.005)
    assert [rate, "controls", "2", "0", "0", "0", "0"] in rows
    assert next(row for row in rows if row[:1] == ["doomed"])[-3:] == ["2", "1", "1"]
    failed = (study.hidden / "failures.tsv").read_text().splitlines()[1].split("\t")[0]
    assert [failed, "doomed"] in [row[:2] for row in rows]
    (turns,) = (row for row in rows if row[:2] == ["Rotation, degrees", "patients"])
    assert turns[2] == "8"  # their baselines stay in place
    assert 0 < float(turns[5]) < float(turns[6]) < 2 * 3**0.5
    assert len(Page(study.report).pictures("Difference")) == 6


def test_a_studys_page_survives_resuming_and_force(study, tmp_path):
    file = study.root.with_name("one.toml")
    file.write_text('[[groups]]\nname="a"\ncount=1\nbaselines=[{image="a.nii", seg="seg.nii"}]')
    layout = StudyLayout(tmp_path / "out")
    run_study(file, layout.root, report=False)
    assert not layout.report.exists()
    (layout.hidden / ".bidsignore").write_text("/mine")  # of an earlier version, and edited
    assert run_study(file, layout.root).made == 0
    assert (layout.hidden / ".bidsignore").read_text().split() == ["/mine", "/report.html"]
    first = layout.report.read_bytes()
    assert run_study(file, layout.root, force=True).made == 1
    assert layout.report.read_bytes() == first
    layout.file("sub-01_ses-01", "image.nii.gz").unlink()
    run_study(file, layout.root, report=False)
    assert not layout.report.exists()


def test_a_studys_page_keeps_no_more_of_more_subjects(study):
    subjects = study.read()["subjects"]
    name = next(name for name, own in subjects.items() if own["group"] == "patients")
    manifest, truth = study.read_manifest(name)["anat"], read_truth(study.truth(name))
    report = CohortReport(study.read(), ["wm"], {"patients": 2})

    def held_after(count):
        for n in range(count):
            report.add(name, [manifest], [replace(truth[-1], region="wm", achieved=(n + 1) / 1e3)])
        return repr(vars(report)).count(",")

    assert held_after(1) < held_after(200) == held_after(50)


def test_the_pages_work_in_a_browser_wide_and_narrow(study, saved, tmp_path):
    text = study.report.read_text("utf-8").replace('id="design"', "")
    (broken := tmp_path / "broken.html").write_text(text + "<script>oops()</script>", "utf-8")
    with chromium() as browser:
        for width in (1200, 360):
            assert faults_of(browser, saved / "report.html", width) == ([], 8)
        assert faults_of(browser, study.report, 360) == ([], 6)
        faults, _ = faults_of(browser, broken, 1200)
    assert faults[:2] == ["oops is not defined", "#design is not in sight"]
    assert faults[2].endswith("failures.tsv is missing")

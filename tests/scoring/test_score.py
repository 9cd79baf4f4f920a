"""Statistics, readers and metrics of `score`."""

import csv
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from meshes import two_balls
from phantoms import PLAIN, RATES, distance, head
from scipy import stats
from statsmodels.stats.power import TTestIndPower, TTestPower
from tensors import cohort

import knownbrain as kb
from knownbrain.core.text import parse_number
from knownbrain.formats.vertex_data import load_values, save_values
from knownbrain.scoring import intervals, overlap, statistics
from knownbrain.scoring.datasets import Dataset
from knownbrain.scoring.options import ScoreOptions
from knownbrain.scoring.readers import read_measurements
from knownbrain.scoring.running import jobs_of
from knownbrain.scoring.scan_names import in_bids
from knownbrain.scoring.volumes import kind_of

RNG = np.random.default_rng(0)
X = np.tile([0.01, 0.02, 0.03, 0.05], 8)
SUBJECTS = np.repeat(np.arange(8), 4)
Y = 0.8 * X + 0.002 + RNG.normal(0, 0.002, 32) + RNG.normal(0, 0.002, 8)[SUBJECTS]


def test_the_statistics_agree_with_scipy_and_statsmodels():
    found, line = intervals.agreement(X, Y, SUBJECTS, 0.05), stats.linregress(X, Y)
    assert [found[n] for n in ("slope", "intercept", "r2")] == pytest.approx(
        [line.slope, line.intercept, line.rvalue**2]
    )
    assert found["r2_identity"] == pytest.approx(
        1 - ((Y - X) ** 2).sum() / ((Y - Y.mean()) ** 2).sum()
    )
    interval = stats.ttest_1samp((Y - X).reshape(8, 4).mean(axis=1), 0).confidence_interval()
    assert (found["bias_low"], found["bias_high"]) == pytest.approx(tuple(interval))
    wild = Y + 0.05 * (np.arange(32) == 3)
    huber = sm.RLM(wild, sm.add_constant(X)).fit(conv="coefs", tol=1e-12, maxiter=200).params
    assert statistics.robust_line(X, wild) == pytest.approx(huber[::-1], rel=1e-5)
    effect = TTestPower().solve_power(nobs=5, alpha=0.05, power=0.95)
    scatter = np.sqrt(sm.OLS(Y, sm.add_constant(X)).fit().scale)
    assert statistics.smallest_detectable(X, Y, kb.Power()) == pytest.approx(
        (scatter, effect * scatter / line.slope), rel=1e-4
    )
    needed = TTestIndPower().solve_power(0.25 * Y.mean() / Y.std(ddof=1), alpha=0.05, power=0.8)
    assert statistics.per_arm(Y, kb.Power(power=0.8)) == np.ceil(needed)


def test_intervals_cover_the_true_slope_when_subjects_differ():
    rng, covered = np.random.default_rng(1), 0
    for _ in range(400):
        y = rng.normal(0.8, 0.1, 8)[SUBJECTS] * X + rng.normal(0, 0.001, 32)
        found = intervals.agreement(X, y, SUBJECTS, 0.05)
        covered += found["slope_low"] < 0.8 < found["slope_high"]
    assert 0.92 < covered / 400 < 0.98


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    image, labels = head()
    result = kb.simulate_atrophy(image, seg=labels, rates=RATES, times=[1, 2, 3])
    return result.save(tmp_path_factory.mktemp("series") / "series", report=False)


def scores_of(folders, measured, **options):
    card = kb.score(folders, measured=measured, **options)
    return {(row["tool"], row["region"]): row for row in card.scores}


@pytest.mark.parametrize(
    ("before", "after", "loss"),
    [
        ("1,000,000", "980,000", 0.02),
        ("1.000.000", "980.000", 0.02),
        ("1,000", "980.0", 0.02),
        ("1000,000", "980,000", 0.02),
        ("500,000", "490,000", 0.02),
        ("1.000", "0.980", 0.02),
        ("1,000", "980", None),
    ],
)
def test_thousands_are_told_from_decimals_by_the_whole_table(series, tmp_path, before, after, loss):
    (table := tmp_path / "t.csv").write_text(
        f"scan;region;measure;value\n00;wm;volume;{before}\n01;wm;volume;{after}\n"
    )
    if loss is None:
        with pytest.raises(kb.InputError, match="marks thousands"):
            scores_of(series, table)
    else:
        assert scores_of(series, table)["t", "wm"]["bias"] == pytest.approx(loss - 0.02, abs=1e-4)


def left(time):
    """The left hippocampus in mm^3, as a perfect tool finds it."""
    return 4000 * 0.9**time


FILES = {
    "long.csv": "Results\nScan;Region;Measure;Value\n"
    + "".join(
        f"{t};left hippocampus;volume_loss;{100 - left(t) / 40:.4f} %\n".replace(".", ",")
        for t in (1, 2, 3)
    ),
    "by id.tsv": "scan\tregion\tmeasure\tvalue\n"
    + "".join(f"0{t}\t17\tvolume\t{left(t)}\n" for t in range(4)),
    "aseg.tsv": "Measure:volume\tLeft-Hippocampus\teTIV\n"
    + "".join(f"/fs/tp_0{t}.long.base_09\t{left(t)}\t9\n" for t in range(4)),
    "transposed.txt": "Measure:volume 00 01 02 03\nLeft-Hippocampus "
    + " ".join(str(left(t)) for t in range(4)),
    "result-vol.csv": "SUBJECT,Left-Hippocampus\n" + "".join(f"0{t},{left(t)}\n" for t in range(4)),
}


@pytest.mark.parametrize("name", FILES)
def test_a_perfect_tool_scores_perfectly_in_any_format(series, tmp_path, name):
    (tmp_path / name).write_text(FILES[name], "utf-8-sig")
    row = scores_of(series, {"tool": tmp_path / name})["tool", "Left-Hippocampus"]
    assert (row["n"], row["missing"], row["bias_low"]) == (3, 0, None)
    assert [row[n] for n in ("mae", "slope", "r2", "r2_identity")] == pytest.approx(
        [0, 1, 1, 1], abs=5e-4
    )


def test_siena_and_sienax(series, tmp_path):
    for time, final in ((1, "finalPBVC -.868 %"), (2, "")):
        (folder := tmp_path / f"00_to_0{time}_siena").mkdir()
        (folder / "report.siena").write_text(f"AREA 9 mm^2\nPBVC -5 %\nPBVC 5 %\n{final}\n")
    for time, ml in ((0, 1500), (3, 1470)):
        (folder := tmp_path / f"0{time}_sienax").mkdir()
        (folder / "report.sienax").write_text(
            f"VSCALING 1.2\ntissue volume unnormalised-volume\nBRAIN {ml}000.0 7.0\n"
        )
    card = kb.score(series, measured=tmp_path)
    found = {(p.tool, p.scan): p.measured for p in card._pairs if np.isfinite(p.measured)}
    assert found == pytest.approx({("SIENA", "01"): 0.00868, ("SIENAX", "03"): 0.02})
    assert [row["missing"] for row in card.scores if row["region"] == "brain"] == [2, 2]


def test_real_stats_files(data):
    def values(name):
        found = read_measurements(data / "freesurfer-stats" / name, None, bool)
        return {(r.region, r.measure): r.value for r in found}

    assert values("aseg.stats")["Left-Hippocampus", "volume_ml"] == pytest.approx(3.7537)
    assert values("aseg.stats")["CortexVol", "volume_ml"] == pytest.approx(536.883609)
    assert values("lh.aparc.stats")["lh-entorhinal", "thickness"] == 3.703
    assert values("lh.aparc.stats")["lh-cortex", "thickness"] == 2.54435


@pytest.mark.parametrize(
    ("text", "later", "wanted"),
    [
        ("sub-02_ses-01.long.sub-02_base", False, (2, 1)),
        ("/x/sub-02/ses-00/anat/aseg.stats", False, (2, 0)),
        ("sub-02_ses-00_to_sub-02_ses-02_siena", True, (2, 2)),
        ("sub-02", True, None),
        ("sub-03", True, (3, 1)),
        ("sub-20_ses-01", False, None),
    ],
)
def test_scans_are_found_by_what_tools_call_them(text, later, wanted):
    scans = [(2, 0), (2, 1), (2, 2), (3, 0), (3, 1)]
    assert in_bids(text, {scan: scan for scan in scans}, later) == wanted


def test_thickness_tables_and_t_maps(tmp_path):
    result = kb.simulate_thinning(**two_balls(), levels=[0.1, 0.3])
    folders = [result.save(tmp_path / name, report=False) for name in "abc"]
    lines = [
        f"{s}_0{n}\t{2.5 - 0.5 * d if (s, n) != ('c', 2) else 0.0}\t1e6"
        for s in "abc"
        for n, d in enumerate((0, 0.1, 0.3))
    ]
    (tmp_path / "lh.txt").write_text(
        "\n".join(["lh.aparc.thickness\tlh_MeanThickness_thickness\teTIV", *lines])
    )
    maps = np.random.default_rng(0).normal(2.5, 0.1, (3, 2, 1500))
    for name, pair in zip("abc", maps, strict=True):
        for n, values in enumerate(pair):
            save_values(values, tmp_path / f"maps/{name}/0{n}/lh.thickness.gii")
    card = kb.score(folders, measured=[tmp_path / "lh.txt", tmp_path / "maps"])
    (row,) = card.scores
    assert (row["tool"], row["region"], row["n"], row["missing"]) == (
        "FreeSurfer",
        "left-cortex",
        5,
        1,
    )
    assert (row["slope"], row["r2"]) == pytest.approx((0.5, 1), abs=1e-4)
    out = card.save(tmp_path / "scores")
    assert load_values(out / "lh.t_thickness_01.shape.gii") == pytest.approx(
        stats.ttest_rel(maps[:, 0], maps[:, 1]).statistic, rel=0.01, abs=1e-3
    )
    assert "A t-map" in (out / "report.html").read_text()


def quality_of(folder, measured):
    return {
        (r["region"], r["measure"]): r["mean"] for r in kb.score(folder, measured=measured).quality
    }


def test_fields_labels_and_images(series, tmp_path):
    scan = kb.load_result(series).scans[2]
    kb.save_field(
        kb.Field(scan.forward.data + np.array([0.3, 0, 0.4]), PLAIN),
        field := tmp_path / "02/forward.nii.gz",
    )
    found = quality_of(series, field)
    assert (found["brain", "field_error_mm"], found["brain", "jacobian_error"]) == pytest.approx(
        (0.5, 0), abs=1e-5
    )
    rows = scores_of(series, field)
    for row in (
        rows["field", name] for name in ("Left-Hippocampus", "hippocampus", "cortex", "gm")
    ):
        assert (row["n"], row["missing"], row["mae"]) == (1, 2, pytest.approx(0, abs=1e-5))
    kb.save_volume(scan.labels, tmp_path / "02/labels.nii.gz")
    kb.save_volume(
        kb.Image(scan.image.data + 0.01 * np.ptp(scan.image.data), PLAIN),
        tmp_path / "02/image.nii.gz",
    )
    found = quality_of(series, tmp_path)
    assert (found["all labels", "dice"], found["Left-Hippocampus", "surface_distance_mm"]) == (1, 0)
    assert [found["brain", n] for n in ("median_absolute_error", "nrmse", "psnr")] == pytest.approx(
        [0.01, 0.01, 40], rel=1e-4
    )
    assert 0.999 < found["brain", "ssim"] < 1
    with pytest.raises(kb.InputError, match="baseline fixed"):
        kb.score(series, measured=series / "02/backward.nii.gz")
    small, large = distance(PLAIN) < 9, distance(PLAIN) < 12
    assert overlap.dice(1 * small, 1 * large)[1] == pytest.approx(
        2 * 9**3 / (9**3 + 12**3), abs=0.01
    )
    assert overlap.surface_distance(small, large, np.ones(3)) == pytest.approx(3, abs=0.35)


def test_diffusion(tmp_path):
    result = cohort(controls=1, patients=2, pathology="7=-5%,+5%,200")
    folder, lesion = result.save(tmp_path / "cohort", report=False), result.scans[1].lesion.data > 0
    guess = lesion.copy()
    guess[*np.argwhere(lesion)[:50].T] = False
    guess |= (wrong := result.scans[1].labels.data == 12)
    wanted = [0.75, 1 - wrong.sum() / ((distance(PLAIN) < 13).sum() - 200)]
    for name, region in (("02/detected.nii", "lesion"), ("all/detected.nii", "the group's lesion")):
        kb.save_volume(kb.Labels(guess, PLAIN), path := tmp_path / "in/a/b/c" / name)
        found = quality_of(folder, path)
        assert [found[region, n] for n in ("sensitivity", "specificity")] == pytest.approx(wanted)
    rows = [
        f"{r.scan},lesion,FA,{r.after}"
        for r in result.truth
        if (r.region, r.measure) == ("lesion", "fa_change")
    ]
    (tmp_path / "fa.csv").write_text("\n".join(["scan,region,measure,value", *rows]))
    assert scores_of(folder, tmp_path / "fa.csv")["fa", "lesion"]["mae"] < 1e-6


TOOL = """
import sys, pathlib
baseline, image, odd = sys.argv[1:]
assert odd == "$HOME; {x}", odd
time = int(pathlib.Path(image).parent.name)
if time == 3:
    sys.exit("no good")
print("Working...\\nregion,measure,value")
print(f"hippocampus,volume_loss,{(1 - 0.9**time) / 2}")
"""


def test_running_and_comparing_tools(series, tmp_path, monkeypatch, run):
    monkeypatch.chdir(tmp_path)
    Path("half.py").write_text(TOOL)
    Path("t.csv").write_text("scan,hippocampus\n1,10%\n2,19%\n3,n/a\n77,1%\n")
    command = Path(f"{shlex.quote(sys.executable)} half.py {{baseline}} {{image}} '$HOME; {{x}}'")
    words = [
        "score",
        series,
        "--run",
        command,
        "--workers 1 --measure volume_loss --measured <i>=t.csv",
    ]
    outcome = run(*words, "-o out", code=1)
    assert "half failed on 03" in outcome.stderr
    assert "No scan is called 77" in outcome.stderr
    assert "no good" in Path("out.runs/half/03/stderr.txt").read_text()
    with Path("out/scores.tsv").open() as file:
        rows = {row["tool"]: row for row in csv.DictReader(file, delimiter="\t")}
    assert (rows["half"]["n"], rows["half"]["missing"]) == ("2", "1")
    assert [float(rows[tool]["slope"]) for tool in ("half", "<i>")] == pytest.approx(
        [0.5, 1], abs=1e-3
    )
    assert Path("out/comparisons.tsv").read_text().split()[-1] == "0.5"  # Wilcoxon's least for two
    assert "<i>:" not in Path("out/report.html").read_text()
    assert "2 earlier runs are kept" in run(*words, "-o out --force", code=1).stderr
    again = scores_of(series, {"half": Path("out.runs/half")})
    assert again["half", "hippocampus"]["n"] == 2


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("scan,region,measure,value\n01,brain,volume_loss,4\n", "Write 4% or 0.04"),
        ("scan,region,measure,value\n01,brain,area,4\n", "not a known measure"),
        ("scan,region,measure,value\n01,brain,pbvc,-1\n1,Brain,pbvc,-2\n", "two values"),
        ("scan,region,measure,value\n01,brain,volume,1200\n", "include the baseline's"),
        ("lh.aparc.area\tlh_insula_area\n00\t2000\n", "--meas thickness"),
        ("scan,brain\n01,0.01\n", "give `measure`"),
    ],
)
def test_doubtful_tables_are_refused(series, tmp_path, text, words):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(kb.InputError, match=words):
        kb.score(series, measured=tmp_path / "t.csv")


def test_a_wide_table_may_have_remarks_grouped_digits_and_its_scans_anywhere(tmp_path):
    path = tmp_path / "wide.csv"
    path.write_text('wm;Remarks;Scan;gm\n"512,345.5";fine;01;1 234\n1.512.345;;02;4.021,5\n')
    found = read_measurements(path, "volume", lambda text: text in ("01", "02"))
    assert {(r.scan, r.region): r.value for r in found} == {
        ("01", "wm"): 512345.5,
        ("01", "gm"): 1234,
        ("02", "wm"): 1512345,
        ("02", "gm"): 4021.5,
    }
    for doubtful in ("1,234,5", "12 34", "1.234.5", "0,123.4", "1,234.567,8"):
        with pytest.raises(kb.InputError, match="not a number"):
            parse_number(doubtful)
    assert parse_number("1,234") == 1.234


def test_no_scan_is_guessed_against_what_a_name_says(series, tmp_path):
    dataset = Dataset([series])
    assert dataset.find("00_to_02", later=True).id == "02"
    assert dataset.find("results/2024-01-02.csv") is None
    with pytest.raises(kb.InputError, match="does not start at the baseline"):
        dataset.find("siena_01_to_02", later=True)
    with pytest.raises(kb.InputError, match="does not start at the baseline"):
        in_bids("sub-02_ses-01_to_ses-02", {}, True)
    (path := tmp_path / "run-02.csv").write_text("scan,region,measure,value\n07,brain,pbvc,-1\n")
    with pytest.raises(kb.InputError, match="No answer"):
        kb.score(series, measured=path)
    assert kind_of(Path("sub-01_invwarp.nii.gz")) is None


def test_a_wide_table_has_units_and_sessions_as_a_long_one_does(tmp_path):
    (path := tmp_path / "t.csv").write_text("gm (%),subject,session,wm\n0.4,1.0,2.0,0.01\n")
    found = read_measurements(path, "volume_loss", lambda text: text.startswith("sub"))
    expected = [("sub-1_ses-2", "gm", 0.004), ("sub-1_ses-2", "wm", 0.01)]
    assert [(r.scan, r.region, r.value) for r in found] == expected


def test_a_changed_script_makes_its_runs_stale(series, tmp_path):
    def stamp():
        words = ["python", str(tmp_path / "tool.py"), "x" * 300, "{image}"]
        return next(
            iter(jobs_of(words, Dataset([series]), tmp_path, ScoreOptions()).values())
        ).stamp

    stamps = []
    for text in ("pass", "print(1)"):
        (tmp_path / "tool.py").write_text(text)
        stamps.append(stamp())
    assert stamps[0] != stamps[1] == stamp()

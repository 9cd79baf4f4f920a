"""What morphometry tools write, singly and in their folders."""

import re

import numpy as np
import pytest
from truths import ASEG_ML, LOSSES, TISSUES, freesurfer, measured, put, told, truth_folder

import knownbrain as kb
from knownbrain.anatomy.labels.freesurfer import FREESURFER
from knownbrain.formats.vertex_data import save_values
from knownbrain.scoring.readers import read_measurements
from knownbrain.scoring.structures import region_key

SIZES = {"00": 1, "01": 0.98, "02": 0.95}
ML, MM = "volume_ml", "thickness"
# The tool, and values as they stand in each file.
REAL = {
    "fs7.0_aseg.stats": ("FreeSurfer", {("Left-Thalamus", ML): 8.1788, ("brain", ML): 1157.593}),
    "fs5.3_aseg.stats": (
        "FreeSurfer",
        {("Left-Thalamus", ML): 8.6273, ("Left-Cerebral-White-Matter", ML): 244.726321938},
    ),
    "fs7.0_brainvol.stats": ("FreeSurfer", {("gm", ML): 625.759696, ("brain", ML): 1157.593}),
    "fs7.0_lh.aparc.stats": (
        "FreeSurfer",
        {("ctx-lh-cuneus", MM): 1.954, ("ctx-lh-cuneus", ML): 3.546, ("left-cortex", MM): 2.39891},
    ),
    "fs6_lh.aparc.a2009s.stats": ("FreeSurfer", {("ctx_lh_G_and_S_frontomargin", MM): 2.164}),
    "fs5.1_asegstats2table.txt": ("FreeSurfer", {("Right-Thalamus", ML): 7.709}),
    "fs7_long_asegstats2table.txt": ("FreeSurfer", {("Left-Hippocampus", ML): 3.4179}),
    "fs7_long_aparcstats2table_lh.txt": ("FreeSurfer", {("ctx-lh-insula", MM): 2.938}),
    "fastsurfer_aseg.stats": ("FreeSurfer", {("Left-Hippocampus", ML): 3.5497}),
    "fastsurfer_aseg+DKT.stats": ("FastSurfer", {("ctx-rh-insula", ML): 5.169366}),
    "fastsurfer_lh.aparc.DKTatlas.mapped.stats": ("FastSurfer", {("ctx-lh-insula", MM): 2.948}),
    "samseg.stats": ("SAMSEG", {("Left-Hippocampus", ML): 4.768963417}),
    "samseg.fs.stats": ("SAMSEG", {("Left-Hippocampus", ML): 4.769}),
    "samseg.csv": ("SAMSEG", {("Left-Hippocampus", ML): 4.768963417}),
    "synthseg_volumes.csv": (
        "SynthSeg",
        {("Left-Inf-Lat-Vent", ML): 1.371609, ("Left-Accumbens-area", ML): 0.798572},
    ),
    "ants_brainvols.csv": ("ANTs", {("cortex", ML): 631.254, ("brain", ML): 631.254 + 464.93}),
    "report.sienax": ("SIENAX", {("gm", "volume"): 859547.67, ("brain", "volume"): 1638662.24}),
}


@pytest.fixture(scope="module")
def aseg(tmp_path_factory):
    return truth_folder(tmp_path_factory.mktemp("truth") / "aseg", freesurfer())


@pytest.fixture(scope="module")
def tissues(tmp_path_factory):
    return truth_folder(tmp_path_factory.mktemp("truth") / "tissues", TISSUES)


@pytest.mark.parametrize("name", REAL)
def test_real_files(data, name):
    tool, wanted = REAL[name]
    found = read_measurements(data / "tool-outputs" / name, None, lambda text: False)
    values = {(region_key(r.region), r.measure): r.value for r in reversed(found)}
    assert {r.tool for r in found} == {tool}
    assert {key: values[region_key(key[0]), key[1]] for key in wanted} == pytest.approx(wanted)


def shrunk(text, size):
    """With every number of three digits or more before its point made smaller."""
    numbers = r"(?<![\w.])\d{3,}\.\d+|(?<=,)\d{6}(?=,)"
    return re.sub(numbers, lambda match: f"{float(match[0]) * size:.6f}", text)


@pytest.mark.parametrize(
    ("tool", "files", "regions"),
    [
        (
            "FreeSurfer",
            {f"stats/{n}.stats": f"fs7.0_{n}.stats" for n in ("aseg", "brainvol", "lh.aparc")}
            | {"stats/lh.aparc.a2009s.stats": "fs6_lh.aparc.a2009s.stats"},
            "brain gm wm cortex CSF Left-Thalamus Left-Cerebral-White-Matter",
        ),
        (
            "FastSurfer",
            {
                f"stats/{n}.stats": f"fastsurfer_{n}.stats"
                for n in ("aseg", "aseg+DKT", *(f"{h}h.aparc.DKTatlas.mapped" for h in "lr"))
            },
            "brain gm wm cortex CSF Left-Cerebral-White-Matter",
        ),
        (
            "FastSurfer",
            {"stats/aseg+DKT.stats": "fastsurfer_aseg+DKT.stats"},
            "brain gm wm cortex CSF Left-Cerebral-Cortex ventricles",
        ),
        (
            "SAMSEG",
            {name: name for name in ("samseg.stats", "samseg.csv", "samseg.fs.stats")},
            "brain gm wm cortex Left-Hippocampus Brain-Stem",
        ),
        (
            "SynthSeg",
            {"any.csv": "synthseg_volumes.csv"},
            "brain gm wm cortex Left-Inf-Lat-Vent Left-VentralDC Left-Accumbens-area",
        ),
        ("ANTs", {"t1_brainvols.csv": "ants_brainvols.csv"}, "brain gm wm cortex"),
        ("SIENAX", {"image_sienax/report.sienax": "report.sienax"}, "brain gm wm"),
    ],
)
def test_real_folders(data, aseg, tissues, tmp_path, caplog, tool, files, regions):
    for scan, size in SIZES.items():
        for name, source in files.items():
            put(tmp_path / scan / name, shrunk((data / "tool-outputs" / source).read_text(), size))
    for folder, names in ((aseg, regions.split()), (tissues, ["brain", "gm", "wm"])):
        found = measured(folder, tmp_path)
        assert found == pytest.approx({key: LOSSES[key[2]] for key in found}, abs=2e-4)
        assert {(tool, name, "02") for name in names} <= found.keys()
        assert {key[0] for key in found} == {tool}
        assert any(key[1] == "CSF" for key in found) == ("CSF" in names)
    assert told(caplog, warnings=True) == ""


def stats(rows, head=""):
    lines = [f"{n} 0 {mm3} {name}" for n, (name, mm3) in enumerate(rows.items(), 1)]
    return "\n".join([head, "# ColHeaders Index SegId Volume_mm3 StructName", *lines, ""])


def test_a_label_outranks_a_total_and_no_change_spans_two_files(aseg, tmp_path, caplog):
    for scan, size in SIZES.items():
        total = "# Measure lhCerebralWhiteMatter, lhCerebralWhiteMatterVol, Left, 236000.0, mm^3"
        rows = {"Left-Cerebral-White-Matter": 230000 * size, "Left-Hippocampus": 4400}
        put(tmp_path / scan / "stats/aseg+DKT.stats", stats(rows, total))
        if scan != "02":
            put(tmp_path / scan / "stats/aseg.stats", stats({"Left-Hippocampus": 4000 * size}))
    put(tmp_path / "00/stats/lh.curv.stats", "")
    assert measured(aseg, tmp_path) == pytest.approx(
        {
            ("FastSurfer", "Left-Cerebral-White-Matter", "01"): 0.02,
            ("FastSurfer", "Left-Cerebral-White-Matter", "02"): 0.05,
            ("FastSurfer", "Left-Hippocampus", "01"): 0.02,
        }
    )
    assert "in aseg.stats are scored, and not those in aseg+DKT.stats" in told(caplog)
    assert "only if they are named: lh.curv.stats" in told(caplog)


@pytest.mark.parametrize(("bankssts", "loss"), [(True, 0.02), (False, 0.04)])
def test_the_truths_own_atlas_counts(tmp_path, bankssts, loss):
    ids = [1005, 1013, 1019, 1035, *[1001] * bankssts]
    truth = truth_folder(tmp_path / "truth", freesurfer(dict.fromkeys(ids, 3)))
    for scan, shares in (("00", (1, 1)), ("01", (0.98, 0.96))):
        for atlas, share in zip(("aparc", "aparc.DKTatlas"), shares, strict=True):
            text = f"# hemi lh\n# ColHeaders StructName GrayVol\ncuneus {3000 * share}\n"
            put(tmp_path / f"fs/{scan}/stats/lh.{atlas}.stats", text)
    assert measured(truth, tmp_path / "fs")["FreeSurfer", "ctx-lh-cuneus", "01"] == pytest.approx(
        loss
    )


@pytest.mark.parametrize("how", ["folder", "files", "table"])
def test_cross_sectional_and_longitudinal_runs_are_two_tools(aseg, tmp_path, caplog, how):
    runs = {"t_00": 4000, "t_01": 3880, "base_02": 1, "t_00.long.base_02": 4100}
    runs["t_01.long.base_02"] = 4018
    for name, mm3 in runs.items():
        put(tmp_path / name / "stats/aseg.stats", stats({"Left-Hippocampus": mm3}))
    lines = ["Measure:volume\tLeft-Hippocampus", *(f"{k}\t{v}" for k, v in runs.items())]
    table = put(tmp_path / "aseg.txt", "\n".join(lines))
    files = {"folder": tmp_path, "files": sorted(tmp_path.glob("*/*/*")), "table": table}[how]
    assert measured(aseg, {"fs": files}) == pytest.approx(
        {("fs", "Left-Hippocampus", "01"): 0.03, ("fs long", "Left-Hippocampus", "01"): 0.02}
    )
    assert "base of a longitudinal run" in told(caplog)


@pytest.mark.parametrize(
    ("true_ml", "tool_ml", "scored"),
    [(1, 1.3, True), (1, 460, False), (400, 1.3, False), (400, 460, True), (60, 460, True)],
)
@pytest.mark.parametrize(("measure", "unit"), [("volume_ml", 1), ("volume", 1), ("volume", 1000)])
def test_csf_is_matched_by_what_it_is(tmp_path, caplog, true_ml, tool_ml, scored, measure, unit):
    truth = truth_folder(tmp_path / "truth", freesurfer(ASEG_ML | {24: true_ml}))
    lines = [f"{scan},{unit * tool_ml * size},{unit * 4 * size}" for scan, size in SIZES.items()]
    table = put(tmp_path / "t.csv", "\n".join(["scan,CSF,Left-Hippocampus", *lines]))
    assert (("t", "CSF", "01") in measured(truth, table, measure=measure)) == scored
    assert ("different structures" in told(caplog)) != scored


def test_the_tissue_csf_has_the_ventricles_in_it(tissues, tmp_path):
    halves = [
        f"{side}-Cerebral-{part}"
        for side in ("Left", "Right")
        for part in ("Cortex", "White-Matter")
    ]
    for scan, outer, inner in (("00", 380, 20), ("01", 380, 12)):
        ml = dict.fromkeys(halves, 200) | {"CSF": outer, "Left-Lateral-Ventricle": inner}
        lines = [f"# Measure {name}, {1000 * own}, mm^3" for name, own in ml.items()]
        put(tmp_path / scan / "samseg.stats", "\n".join(lines))
    assert measured(tissues, tmp_path)["SAMSEG", "csf", "01"] == pytest.approx(8 / 400)


def test_samsegs_time_points_count_from_one(aseg, tmp_path):
    for n, size in enumerate(SIZES.values(), 1):
        put(tmp_path / f"tp00{n}/samseg.stats", f"# Measure Brain-Stem, {2e4 * size}, mm^3")
    wanted = {("SAMSEG", "Brain-Stem", scan): loss for scan, loss in LOSSES.items()}
    assert measured(aseg, tmp_path) == pytest.approx(wanted)
    (tmp_path / "tp003").rename(tmp_path / "failed")
    with pytest.raises(kb.InputError, match="one of 2 time points"):
        measured(aseg, tmp_path)


def test_row_numbers_are_no_scans(aseg, tmp_path, run):
    table = put(tmp_path / "t.txt", "Measure:volume\tBrain-Stem\n0\t20000\n1\t19000\n2\t19600\n")
    with pytest.raises(kb.InputError, match=r"numbered 0 to 2.*`scans`"):
        measured(aseg, table)
    run("score", aseg, "--measured", table, "--scans 00,02,01 --no-report -o", tmp_path / "out")
    rows = [line.split("\t") for line in (tmp_path / "out/values.tsv").read_text().splitlines()]
    assert [(row[1], row[7]) for row in rows[1:]] == [("01", "0.02"), ("02", "0.05")]
    with pytest.raises(kb.InputError, match="`scans`: No scan is called '07'"):
        measured(aseg, table, scans=["00", "01", "07"])


@pytest.mark.parametrize(
    "name", ["res/{}/image_to_res/{}/image_siena", "{}/image_to_/a/b/c/d/res/{}/image_siena"]
)
def test_sienas_default_folder(tissues, tmp_path, caplog, name):
    reports = {
        pair: put(tmp_path / name.format(*pair) / "report.siena", f"finalPBVC {pbvc} %\n")
        for pair, pbvc in {("00", "01"): -2, ("01", "02"): -3, ("02", "00"): 5}.items()
    }
    assert measured(tissues, tmp_path) == {("SIENA", "brain", "01"): 0.02}
    others = kb.score(tissues, measured=tmp_path)._other_pairs
    assert {(p.start, p.scan): p.measured for p in others} == {
        ("01", "02"): 0.03,
        ("02", "00"): -0.05,
    }
    assert not measured(tissues, reports["01", "02"])
    assert "None of its changes starts at the baseline" in told(caplog, warnings=True)


def test_sienas_page_names_its_scans(tissues, tmp_path):
    report = put(tmp_path / "out/report.siena", " siena -d\nfinalPBVC -5 %\n")
    page = "<H1>SIENA Report</H1>siena r/{}/image.nii.gz r/02/image.nii.gz -o out<TD>"
    put(tmp_path / "out/report.html", page.format("00"))
    assert measured(tissues, report) == {("SIENA", "brain", "02"): 0.05}
    put(tmp_path / "out/report.html", page.format("01"))
    (pair,) = kb.score(tissues, measured=report)._other_pairs
    assert (pair.start, pair.scan, pair.measured) == ("01", "02", 0.05)


def test_each_smoothing_has_its_own_t_map(tmp_path):
    truths = [truth_folder(tmp_path / name, TISSUES, {"01": 0.02}) for name in "ab"]
    thinning = {("a", 5): 0.1, ("b", 5): 0.3, ("a", 10): 0.2, ("b", 10): 0.3}
    for (name, width), mm in thinning.items():
        for scan, values in (("00", np.full(4, 2.5)), ("01", np.full(4, 2.5 - mm))):
            file = f"fs/{name}_{scan}/surf/lh.thickness.fwhm{width}.fsaverage.gii"
            save_values(values, tmp_path / file)
    maps = kb.score(truths, measured=tmp_path / "fs")._maps
    assert {own.tool: own.t[0] for own in maps} == pytest.approx(
        {"thickness fwhm5 fsaverage": 2, "thickness fwhm10 fsaverage": 5}, rel=1e-4
    )


@pytest.mark.parametrize("in_folder", [False, True])
def test_a_table_called_lh_thickness_is_no_map(tmp_path, in_folder):
    regions = {"ctx-lh-cuneus": (1005, None), "ctx-lh-destrieux11": (11111, None)}
    truth = truth_folder(tmp_path / "truth", regions, {"01": 0.1}, "thinning_mm")
    name = FREESURFER.labels[11111].name[len("ctx_lh_") :]
    header = f"lh.aparc.thickness\tlh_cuneus_thickness\tlh_{name}_thickness\teTIV\n"
    table = put(tmp_path / "fs/lh_thickness.txt", header + "00\t2.5\t2\t1e6\n01\t2.4\t1.88\t1e6\n")
    assert list(measured(truth, table.parent if in_folder else table).values()) == pytest.approx(
        [0.1, 0.12]
    )


MUSE = {"Left Hippocampus": (48, 4), "Right Hippocampus": (47, 4), "Left Thalamus Proper": (60, 7)}
MUSE |= {"Left Cerebral White Matter": (45, 230), "Left Inf Lat Vent": (50, 0.5)}
MUSE |= {"Left SFG   superior frontal gyrus": (191, 15), "brain": (None, 1100)}


@pytest.mark.parametrize(
    "columns",
    [
        "Brain (WM+GM) volume;Hippocampus left volume;Thalamus left volume;Cerebrum WM left volume;"
        "Inf. lateral ventricle left volume;Sup. frontal gyrus left volume;"
        "Hippocampus total volume",
        "Tissue Brain;Hippocampus Left;Thalamus Left;Cerebrum L WM;Hipocampus Total",
    ],
)
def test_volbrain(tmp_path, caplog, columns):
    truth, names = truth_folder(tmp_path / "truth", MUSE), columns.split(";")
    header = "Subject;Sex;Age;Report date;Scale factor;Caudate asymmetry;"
    header += ";".join(f"{name} cm3;{name} %" for name in names)
    for scan, size in SIZES.items():
        row = "job123456;Male;UNKNOWN;28-Jan-2022;0.87;-1.5" + f";{8 * size};0.3" * len(names)
        put(tmp_path / f"in/{scan}/report_job123456.csv", f"{header}\n{row}\n")
    found = measured(truth, tmp_path / "in")
    assert found == pytest.approx({key: LOSSES[key[2]] for key in found})
    assert [key[0] for key in found] == ["volBrain"] * 2 * len(names)
    assert "'Sex', 'Age', 'Report date'" in told(caplog)


@pytest.mark.parametrize(
    "names",
    [
        ("lHip", "lInfLatVen", "lSupFroGy"),
        ("Left Hippocampus", "Left Inf Lat Vent", "Left SFG superior frontal gyrus"),
    ],
)
def test_cat12(tmp_path, caplog, names):
    truth = truth_folder(tmp_path / "truth", MUSE)
    items = "<names>" + "".join(f"<item>{name}</item>" for name in names) + "</names>"
    for scan, s in SIZES.items():
        put(
            tmp_path / f"in/{scan}/label/catROI_image.xml",
            f'<?xml version="1.0"?>\n<S><hammers>{items}<data><Vgm>[1;1;1]</Vgm></data></hammers>'
            f"<neuromorphometrics>{items}<data><Vcsf>[0.1;{0.5 * s};NaN]</Vcsf>"
            f"<Vgm>[{4 * s};0.01;{15 * s}]</Vgm></data></neuromorphometrics></S>",
        )
        put(
            tmp_path / f"in/{scan}/report/cat_image.xml",
            f"<S><subjectmeasures><vol_abs_CGW>[230 {670 * s} {530 * s} 0]</vol_abs_CGW>"
            "</subjectmeasures><catlog><item>1 < 2</item></catlog></S>",
        )
        for name in ("lh.thickness.image", "lh.central.image.gii"):  # on the scan's own mesh
            put(tmp_path / f"in/{scan}/surf/{name}", "")
    found = measured(truth, tmp_path / "in")
    assert found == pytest.approx({key: LOSSES[key[2]] for key in found})
    assert [key[0] for key in found] == ["CAT12"] * 10
    assert {"brain", "gm"} < {key[1] for key in found}
    assert "in neuromorphometrics are scored, and not those in hammers" in told(caplog)


def test_cat12s_thicknesses(tmp_path):
    texts = (
        "<S><aparc_DK40><names><item>llingual</item><item>rlingual</item></names>"
        "<data><thickness>[2.24 NaN]</thickness></data></aparc_DK40></S>",
        "<S><subjectmeasures><dist_thickness><item>[2.84 0.89]</item></dist_thickness>"
        "</subjectmeasures></S>",
    )
    found = [r for text in texts for r in read_measurements(put(tmp_path / "x", text), None, bool)]
    assert [(r.region, r.value) for r in found if r.measure == "thickness"] == [
        ("left lingual", 2.24),
        ("right lingual", None),
        ("cortex", 2.84),
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("<S><a><names><item>x</item></names><data><Vgm>[1;2]</Vgm></data></a></S>", "2 values"),
        ("<S><a><names>", "damaged XML"),
        ('<?xml version="1.0"?><!DOCTYPE S><S/>', "document type"),
        (stats({"Brain-Stem": 1}, "# NRows 45"), "1 of its 45 rows"),
    ],
)
def test_damaged_files_are_refused(tmp_path, text, words):
    with pytest.raises(kb.InputError, match=words):
        read_measurements(put(tmp_path / "x", text), None, bool)


def test_a_total_is_unknown_if_one_of_its_labels_is(tissues, tmp_path):
    halves = [f"{s} cerebral {p}" for s in ("left", "right") for p in ("white matter", "cortex")]
    rows = [f"t1_{scan},{f'{2e5 * size},' * 4}" for scan, size in SIZES.items()]
    text = ",".join(["", *halves, "left caudate"]) + "\n{}0.0\n{}0.0\n{}nan".format(*rows)
    found = measured(tissues, put(tmp_path / "volumes.csv", text))
    wanted = {("SynthSeg", region, "01"): 0.02 for region in ("brain", "gm", "wm")}
    assert found == pytest.approx(wanted)


def test_a_printed_table_counts_beside_the_programs_own(aseg, tmp_path):
    for scan, size in SIZES.items():
        put(tmp_path / scan / "samseg.stats", "# Measure Brain-Stem, 20000, mm^3")
        put(
            tmp_path / scan / "stdout.txt", f"region,measure,value\nbrainstem,volume_ml,{20 * size}"
        )
    assert measured(aseg, {"t": tmp_path})["t", "Brain-Stem", "02"] == pytest.approx(0.05)

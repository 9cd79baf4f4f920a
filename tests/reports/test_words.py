"""Tables, findings, methods and references, against what is known of their inputs."""

import json
import re
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st
from markdown_it import MarkdownIt

from knownbrain.reports.markup import Cell, PaperTable, as_latex, number
from knownbrain.reports.provenance import STEPS, caveats_of, effects_of, steps_of
from knownbrain.reports.tally import Tally
from knownbrain.scoring.findings import finding
from knownbrain.scoring.options import Power
from knownbrain.scoring.pairing import Pair
from knownbrain.scoring.references import REFERENCES, bibtex
from knownbrain.scoring.shown import Unit
from knownbrain.scoring.tables import score_rows

TESTS = Path(__file__).parents[1]
TEXTS = st.text("a1é脑 \n\\`*_{}[]()<>#+-.!|$~&@^%\"'", min_size=1, max_size=12)


@given(TEXTS)
def test_text_stays_text_in_a_markdown_table(text):
    table = PaperTable("t", "T", ["A", "B"], [[Cell(text), Cell("1")]]).markdown()
    cells = re.findall(r"<td[^>]*>(.*?)</td>", MarkdownIt("js-default").render(table))
    assert "<" not in cells[0]
    assert list(map(unescape, cells)) == [" ".join(text.split()), "1"]


@given(TEXTS)
def test_text_stays_text_in_latex(text):
    escaped = as_latex(text)
    assert escaped.isascii()
    harmless = r"\\text(backslash|asciitilde|asciicircum|less|greater|bar)\{\}|\\[&%$#_{}`']"
    rest = re.sub(harmless, "", escaped)
    assert not set(rest) & set("\\&%$#_~^<>|\n")
    assert rest.count("{") == rest.count("}")


@pytest.mark.parametrize(
    ("value", "text"),
    [(-0.8234, "-0.823"), (9.9996, "10.0"), (12345.6, "12346"), (-4e-7, "0"), (np.nan, "n/a")],
)
def test_numbers_have_three_digits_and_no_exponent(value, text):
    assert number(value) == text


def said(gain, offset=0.0, noise=1e-4, subjects=24, spread=0.05):
    true = np.linspace(0, spread, subjects)
    found = gain * true + offset + np.random.default_rng(1).normal(0, noise, subjects)
    pairs = [
        Pair("t", str(n), str(n), 1, "brain", "volume_loss", x, y, None)
        for n, (x, y) in enumerate(zip(true.tolist(), found.tolist(), strict=True))
    ]
    return finding(score_rows(pairs, Power())[0], Unit("volume loss", "%", 100))


@pytest.mark.parametrize(
    ("tool", "verdict", "has_offset"),
    [
        ({"gain": 1, "noise": 0}, "to within 1 %", False),
        ({"gain": 1 + 1e-6, "offset": 1e-7, "noise": 1e-10}, "to within 1 %", False),
        ({"gain": 1, "offset": 0.01}, "to within 1 %", True),
        ({"gain": 0.93}, "finds only about 93 %", False),
        ({"gain": 1.5}, "exaggerates the true change by about 50 %", False),
        ({"gain": -1}, "check its sign", False),
        ({"gain": 0, "noise": 0.005}, "perhaps none of it", False),
        ({"gain": 0.5, "noise": 0.1}, "cannot tell", False),
        ({"gain": 1, "spread": 0, "offset": -0.01}, "too low, with a mean error of -0.99", False),
        ({"gain": 1, "spread": 0}, "no bias is shown", False),
        ({"gain": 1, "subjects": 1, "offset": 0.01}, "no interval", False),
    ],
)
def test_a_finding_names_the_planted_fault_and_no_other(tool, verdict, has_offset):
    assert verdict in (text := said(**tool))
    assert ("At no true change" in text) == has_offset


def recorded(name):
    files = json.loads((TESTS / f"recorded/{name}.json").read_text("utf-8"))
    return next(own for file, own in files.items() if file.endswith("manifest.json"))


@pytest.mark.parametrize(
    ("name", "steps", "caveats"),
    [
        ("atrophy", "biomechanical,resample", "shared noise,aligned,plain warp"),
        ("atrophy-div12", "divergence,resample", "shared noise,aligned,plain warp"),
        ("atrophy-jacobian", "jacobian,resample", "shared noise,aligned,plain warp"),
        ("atrophy-like-field", "scaled field,resample", "shared noise,aligned,plain warp"),
        ("atrophy-rescan", "biomechanical,resample,rescans", "aligned,plain warp"),
        ("atrophy-tissue", "biomechanical,tissue", "shared noise,aligned"),
        ("thin-scanner", "thinning,tissue", "shared noise,sharp baseline"),
        ("sample-ixi", "variability", "template"),
        (
            "sample-follow-ups",
            "variability,jacobian,resample",
            "template,no noise,aligned,plain warp",
        ),
        ("dwi", "diffusion", ""),
    ],
)
def test_released_manifests_tell_their_methods_and_their_caveats(name, steps, caveats):
    assert ",".join(steps_of(recorded(name))) == steps
    assert ",".join(caveats_of(recorded(name))) == caveats


def test_a_retest_has_no_caveat_unless_it_has_no_noise():
    manifest = recorded("atrophy-tissue")
    manifest["options"]["scanner"] = {"preset": "retest", "noise": "3%", "baseline_noise": "1%"}
    assert not list(caveats_of(manifest))
    assert effects_of(manifest)[-1] == "noise of 1 % in the baseline alone"
    manifest["options"]["scanner"] = {"preset": "retest", "noise": "0%"}
    assert list(caveats_of(manifest)) == ["no noise"]


def test_the_references_are_those_of_the_citation_file():
    entries = (TESTS.parent / "CITATION.cff").read_text("utf-8").split("- type: article")[1:]
    for entry, (key, paper) in zip(entries, REFERENCES.items(), strict=True):
        names = re.findall(r"given-names: (.*), family-names: (.*)}", entry)
        stated = dict(re.findall(r"^    (\w+): (.+)", entry, re.M))
        assert paper == stated | {"author": " and ".join(f"{b}, {a}" for a, b in names)}
        cited = f"{names[0][1]} et al. ({paper['year']})"
        assert all((cited in text) == (own == key) for _, text, own in STEPS.values())
    assert r"Llad{\'{o}}" in bibtex(["bernal2021"])


@given(st.lists(st.floats(-100, 100), min_size=2, max_size=30))
def test_a_tally_agrees_with_numpy(values):
    tally = Tally()
    for n, value in enumerate(values):
        tally.add(value, str(n))
    assert (tally.mean, tally.sd) == pytest.approx(
        (np.mean(values), np.std(values, ddof=1)), abs=1e-9
    )
    assert values[int(tally.most[1])] == max(values)

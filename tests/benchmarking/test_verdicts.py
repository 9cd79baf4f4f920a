"""The questions' statistics, on measurements that are made up for a suite's design."""

from dataclasses import replace

import numpy as np
import pytest
from planted import TOOLS, Errors, convictions, losses, measured, replies, verdicts
from scipy import stats

from knownbrain.benchmarking.evidence import FAULTS
from knownbrain.benchmarking.suites import SUITES
from knownbrain.benchmarking.verdicts import Departure, slope_estimate

QUICK = SUITES["quick"]


def sections(pairs, groups, dataset):
    return {own.section.name: own.section for own in replies(pairs, groups, dataset, QUICK)}


@pytest.mark.parametrize("suite", SUITES)
def test_every_fault_is_ruled_out_for_a_perfect_tool(suite):
    assert list(verdicts(losses, SUITES[suite], Errors()).values()) == ["ruled out"] * FAULTS


@pytest.mark.parametrize("name", TOOLS)
def test_a_tool_with_random_error_is_convicted_of_its_own_fault_alone(name):
    (fault, tool), errors = TOOLS[name], Errors(by_scan=0.0007, by_pair=0.0007)
    for _ in range(4):
        assert convictions(tool, QUICK, errors) == {fault} - {None}


def test_the_standard_suite_convicts_alike():
    for fault, tool in TOOLS.values():
        assert convictions(tool, SUITES["standard"], Errors(0.0007, 0.0007)) == {fault} - {None}


def test_a_noisy_tool_is_seldom_convicted_and_never_cleared():
    errors = Errors(by_scan=0.007, by_pair=0.007, tails=4)
    found = [set(verdicts(losses, QUICK, errors).values()) for _ in range(40)]
    assert sum("found" in own for own in found) <= 4  # 5 % would give 2
    assert not any("ruled out" in own for own in found)


def test_two_faults_are_both_found():
    def tool(first, second):
        return {
            region: loss + 0.005 for region, loss in TOOLS["asymmetry"][1](first, second).items()
        }

    assert convictions(tool, QUICK, Errors(0.0005, 0.0005)) == {"offset", "asymmetry"}


def test_a_tool_that_loses_track_over_two_visits_is_intransitive():
    def tool(first, second):
        skipped = np.sign(steps := second.session - first.session) * (abs(steps) == 2)
        return {region: loss - 0.003 * skipped for region, loss in losses(first, second).items()}

    assert convictions(tool, QUICK, Errors(0.0003, 0.0003)) == {"intransitivity"}


@pytest.mark.parametrize(("altered", "is_found"), [([0.05, -0.05], True), ([0.5], False)])
def test_a_wider_scatter_is_a_dependence_and_one_wild_scan_is_not(altered, is_found):
    pairs, groups, dataset = measured(losses, QUICK, Errors(by_scan=0.002))
    added = dict(zip((s for s in groups if groups[s] == "motion 3"), altered, strict=False))
    pairs = [replace(p, measured=p.measured + added.get(p.subject, 0)) for p in pairs]
    rows = sections(pairs, groups, dataset)["robustness"].rows
    assert [row["factor"] for row in rows if row["verdict"] == "found"] == ["motion"] * is_found


def test_the_sizes_of_faults_are_the_planted_ones():
    def rows(name, question):
        return sections(*measured(TOOLS[name][1], QUICK, Errors()))[question].rows

    assert rows("gain", "accuracy")[0]["slope"] == pytest.approx(0.7)
    assert rows("offset", "repeatability")[0]["mean"] == pytest.approx(0.5)
    assert rows("noise", "robustness")[1]["mean"] == pytest.approx(1)
    assert rows("leak", "specificity")[0]["leak"] == pytest.approx(30)
    assert rows("asymmetry", "consistency")[0]["mean"] == pytest.approx(0.5, abs=0.02)


def test_a_trials_size_follows_the_textbook():
    def trial(tool, errors):
        return sections(*measured(tool, QUICK, errors))["trial"].rows[0]

    def needed(sd):  # for a quarter of 2 %
        return 2 * ((stats.norm.ppf(0.975) + stats.norm.ppf(0.95)) * sd / 0.5) ** 2

    scaled, noisy = trial(TOOLS["gain"][1], Errors()), trial(losses, Errors(by_pair=0.01))
    assert scaled["n_per_arm"] == scaled["perfect_n_per_arm"] == pytest.approx(needed(1), abs=2)
    assert scaled["effect_size"] == pytest.approx(1.5 / np.sqrt((1 + 0.25**2) / 2))
    assert needed(1) < noisy["n_per_arm_low"] < needed(2**0.5) < noisy["n_per_arm_high"]


@pytest.mark.parametrize("kept", [("retest",), ("severe",), ("noise 6", "patients", "retest")])
def test_what_a_tool_failed_on_is_not_tested(kept):
    pairs, groups, dataset = measured(losses, QUICK, Errors(0.001))
    pairs = [p if groups[p.subject] in kept else replace(p, measured=np.nan) for p in pairs]
    found = replies(pairs, groups, dataset, QUICK)
    judged = {fault: own for reply in found for (_, fault), own in reply.verdicts.items()}
    assert judged["motion"] == judged["leak"] == "not tested"
    assert "found" not in judged.values()
    assert not any("nan" in text for reply in found for text in reply.section.sentences)


def test_a_departures_p_is_as_often_small_as_it_says():
    errors = np.random.default_rng(0).normal(size=(200_000, 12))
    usual, others = errors[:, :9], errors[:, 9:]
    sizes = np.median(np.abs(others - usual.mean(axis=1, keepdims=True)), axis=1)
    first = Departure(others[0], usual[0])
    assert first.size == sizes[0]
    for level in (0.05, 0.004):
        ratio = first.least_seen(level) / usual[0].std(ddof=1)
        assert np.mean(sizes > ratio * usual.std(axis=1, ddof=1)) == pytest.approx(level, rel=0.1)


def test_a_slope_is_never_surer_than_by_least_squares():
    x, y = np.random.default_rng(0).normal(size=(2, 12))
    found, plain = slope_estimate(x, y, np.arange(12)), stats.linregress(x, y)
    assert found.value == pytest.approx(plain.slope)
    assert plain.stderr <= found.error + 1e-12 < 1.5 * plain.stderr

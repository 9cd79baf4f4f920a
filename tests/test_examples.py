"""The manual's examples and the shipped studies are run on a coarse head, and their output checked.

With KNOWNBRAIN_EXAMPLES=full, the voxels are finer and no cohort is cut short.
"""

import logging
import os
import re
import shlex
import shutil
import sys
from contextlib import chdir
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
from distributed import LocalCluster
from example_checks import RECORDED, check_calls, check_command, check_study
from manual import PAGES, ROOT, examples, write_inputs, write_study_inputs

import knownbrain as kb
from knownbrain.acquisition.learned import options as look
from knownbrain.acquisition.learned.weights import load_weights
from knownbrain.anatomy.tissues import preparation
from knownbrain.changes.variability import model

FULL = os.environ.get("KNOWNBRAIN_EXAMPLES") == "full"
# Of two like options the later one wins.
ALWAYS = {"train": "--epochs 2 --patches 2 --batch 2 --device cpu"}
SHORTER = {
    "variability sample": "--count 1 --voxel-size 6",
    "variability fit": "--resolution 5",
    "train gan": "--voxel-size 5 --width 4",
    "dwi": "--controls 0 --patients 1",
    "study": "--workers 1",
    "score": "--workers 1",
}
# These have checks of their own: .ci/run runs the demo, and the tutorial needs ANTs and an hour.
# A benchmark takes minutes, so its examples are only parsed, in test_docs.py.
RUN = [p for p in PAGES if examples(p) and p.name not in ("commands.md", "tutorial.md")]
SCORING = ("scoring.md", "measurements.md", "running.md")
MAKES_THE_STUDY = ("shell", "knownbrain study trial.toml -o trial")


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("inputs")):
        write_inputs(2 if FULL else 5)
        if not FULL:
            study = Path("trial.toml")
            study.write_text(study.read_text().replace("count = 20", "count = 1"))
    return folder


@pytest.fixture(scope="module", autouse=True)
def less_waiting(tmp_path_factory):
    """Segmenting and the networks take as long on a coarse head as on a fine one, but for this."""

    def remembered(function):
        found = {}

        def of_scans(*scans):
            if (key := scans[-1].data.tobytes()) not in found:
                found[key] = function(*scans)
            return found[key]

        return of_scans

    with pytest.MonkeyPatch.context() as patch:
        if not FULL:
            patch.setattr(preparation, "_find_brain", remembered(preparation._find_brain))
            patch.setattr(preparation, "_N4_STEPS", dict.fromkeys(preparation._N4_STEPS, (2,)))
            patch.setattr(preparation, "align", remembered(preparation.align))
            folder = tmp_path_factory.mktemp("weights")
            for name in look.NETWORKS:
                own = load_weights(look.starter_weights(name), name)
                coarse = replace(own, design=replace(own.design, voxel_mm=5))
                coarse.save(folder / f"{name}.safetensors")
            patch.setattr(look, "_SHIPPED", folder)
        yield


@pytest.fixture(autouse=True)
def coarse_model(inputs, request, monkeypatch):
    """A synthetic subject of the shipped model takes seconds, so only the README's is one."""
    if not (FULL or "README" in request.node.name):
        monkeypatch.setitem(model._SHIPPED, "ixi", inputs / "coarse.kbv")


def words_of(line):
    line = line.removeprefix("knownbrain ").replace("=python ", f"={shlex.quote(sys.executable)} ")
    words = shlex.split(line, comments=True)
    for start, more in (ALWAYS | ({} if FULL else SHORTER)).items():
        if line.startswith(start) and (start != "score" or "--run" in words):
            words += more.split()
    return [own for w in words for own in (sorted(Path().glob(w)) if "*" in w else [w])]


def clear(*outputs):
    for path in filter(Path.exists, map(Path, outputs)):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def run_python(text, scope, scratch):
    calls = []

    def recorded(name, function, *args, **options):
        calls.append((name, args, options, value := function(*args, **options)))
        return value

    with pytest.MonkeyPatch.context() as patch:
        for name in set(RECORDED) & set(kb.__all__):
            patch.setattr(kb, name, partial(recorded, name, getattr(kb, name)))
        exec(text, scope)
    check_calls(calls, scratch)


@pytest.mark.parametrize("page", RUN, ids=lambda page: page.name)
def test_examples(page, inputs, run, monkeypatch, tmp_path):
    monkeypatch.chdir(inputs / "loose" if page.name == "thinning.md" else inputs)
    scope = {"kb": kb}
    for n, (kind, text) in enumerate([MAKES_THE_STUDY] * (page.name in SCORING) + examples(page)):
        if kind == "python":
            clear(*re.findall(r'\.save\("([\w.-]+)"', text))
            run_python(text, scope, tmp_path / str(n))
        elif (words := words_of(text))[0] not in ("demo", "benchmark"):
            output = words[words.index("-o") + 1] if "-o" in words else None
            if words[0] == "compat":
                clear("out")
                Path("out").mkdir()
            elif output not in (None, "trial"):
                clear(output)
            outcome = run(*([Path(word) if " " in word else word for word in map(str, words)]))
            check_command(words, outcome.stdout)


@pytest.fixture(scope="module")
def in_this_process():
    """So that the workers have the coarse weights too, and import nothing again."""
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "silence_logs": 50}
    local["worker_dashboard_address"] = "127.0.0.1:0"
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **local) as cluster:
        yield kb.Cluster(scheduler=cluster.scheduler_address)


@pytest.mark.parametrize("study", sorted(ROOT.glob("studies/*.toml")), ids=lambda path: path.stem)
def test_shipped_studies(study, inputs, in_this_process, tmp_path):
    """With one subject in each group, and the first and the last of its times or levels."""
    write_study_inputs(inputs, tmp_path)
    text = re.sub(r"count = \d+", "count = 1", study.read_text("utf-8"))
    text = text.replace("fields = false", "")  # from which the checks measure
    text = re.sub(r"((?:levels|times) = \[[\d.]+),[\d., ]*(, [\d.]+\])", r"\1\2", text)
    text = re.sub(r"(?m)(?<=lesions = ).*", "1", text)  # each has 10 of these coarse voxels
    (small := tmp_path / study.name).write_text(text)
    assert not kb.run_study(small, tmp_path / "out", cluster=in_this_process).failed
    check_study(small, tmp_path / "out")
    if 'reposition = "2,2"' in text:  # which is the preset's own value, and must not be dropped
        assert all(scan.pose for scan in kb.load_result(tmp_path / "out").scans)
    assert not logging.getLogger("knownbrain").disabled  # as it is in a worker's own process

"""Running tools: placeholders, trials, kept runs, locks, and leaving no process behind."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import nullcontext
from contextvars import Context
from pathlib import Path

import psutil
import pytest

import knownbrain as kb
from knownbrain.results.manifest import read_manifest, write_manifest
from knownbrain.runtime import locks
from knownbrain.scoring import runs
from knownbrain.scoring.bare_numbers import numbers_in
from knownbrain.scoring.commands import filled, states_of, words_of
from knownbrain.scoring.processes import run_program

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the tools are shell scripts")
TABLE = r'printf "region,measure,value\nwm,volume_loss,0.02\n"'
# One child is deaf to SIGTERM, and on Linux one is an orphan in a session of its own.
FAMILY = """
(trap '' TERM; exec sleep 300) & echo $! > pids.new
if command -v setsid; then (setsid sleep 300 & echo $! >> pids.new); fi
echo $$ >> pids.new; mv pids.new pids; wait
"""


def script(name, text):
    Path(name).write_text(f"#!/bin/sh\n{text}\n")
    Path(name).chmod(0o755)


def wait_for(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    pytest.fail("It never happened.")


def survivors():
    def is_alive(pid):
        try:
            return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [pid for pid in map(int, Path("pids").read_text().split()) if is_alive(pid)]


@pytest.fixture(scope="module")
def series(result, tmp_path_factory):
    """Four follow-ups, which are copies of one."""
    folder = result.save(tmp_path_factory.mktemp("running") / "series", report=False)
    manifest, (header, *rows) = (
        read_manifest(folder),
        (folder / "truth.tsv").read_text().splitlines(),
    )
    for name in ("02", "03", "04"):
        (folder / name).symlink_to("01")
        manifest["scans"][name] = manifest["scans"]["01"]
    copies = [row.replace("01", f"0{n}", 1) for n in range(1, 5) for row in rows]
    (folder / "truth.tsv").write_text("\n".join([header, *copies]) + "\n")
    write_manifest(manifest, folder)
    return folder


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """In a folder of its own, and with this process in place of Dask's workers."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runs, "task_runner", lambda *_, **__: nullcontext(runs._in_this_process))


def score(series, **options):
    """The scorecard of ./t.sh, and the scans that it was run on."""
    Path("calls").write_text("")
    card = kb.score(series, run={"t": "./t.sh {scan} {baseline}"}, work="work", **options)
    return card, Path("calls").read_text().split()


@pytest.mark.parametrize(
    "word",
    [
        *("{imgae}", "{Image}", "{ image }", "--in={t1}", "{outdir}/a.csv", "{image.stem}"),
        *("{image", "{anything}", "bet {imgae} x", "bet {mask} x"),
    ],
)
def test_a_wrong_placeholder_is_refused(word):
    with pytest.raises(kb.InputError, match=r"no placeholder|lacks a"):
        words_of(["tool", word, "{out}"])


@pytest.mark.parametrize(
    "words",
    [
        *(["awk", "{print}"], ["awk", "{s+=$2} END {print s}"], ["jq", "{value}"], ["{}"]),
        *(["${HOME}"], ["echo ${out} ${image}"], ['{"a": {"b": 1}}'], ["a{1,2}"], ["%{http_code}"]),
        *(["print(f'{mask} {{a}}')"], ["x | awk '{print}'"]),
    ],
)
def test_other_braces_reach_the_tool(words):
    command = words_of(["env", *words, "{scan}:{{subject}}"])
    assert filled(command, {"scan": "{out}"}) == ["env", *words, "{out}:{subject}"]


@pytest.mark.parametrize(
    "command", ["mine", "nice mine", "sh -c 'mine x | tee log'", "sh bin/mine", "env --do=bin/mine"]
)
def test_a_changed_script_is_noticed_wherever_it_is_named(command, tmp_path, monkeypatch):
    Path("bin").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    states = []
    for n, text in enumerate(("echo 1", "echo 1", "echo 2")):
        script("bin/mine", text)
        os.utime("bin/mine", (0, 0))
        Path("log").write_text("an output" * n)
        states.append(states_of(words_of(command + " {image}"), tmp_path))
    assert states[0] == states[1] != states[2]


def test_all_tools_are_checked_before_any_runs(series):
    for second, words in (("no-such-tool {image}", "no program"), ("true {bval}", "No scan has")):
        with pytest.raises(kb.InputError, match=words):
            kb.score(series, run={"a": "touch ran {out}", "b": second})
    assert not Path("ran").exists()


def failure(series, **options):
    with pytest.raises(kb.KnownbrainError) as caught:
        score(series, **options)
    return str(caught.value), Path("calls").read_text().split()


def test_a_failure_on_the_first_scan_stops_all_and_can_be_repeated_by_hand(series):
    script("t.sh", "echo $1 >> calls; cksum < $2 >&2; echo no licence >&2; exit 3")
    text, calls = failure(series)
    assert calls == ["01"]
    assert "code 3, and its last message was 'no licence'" in text
    line = text.partition("To repeat that run:\n")[2].splitlines()[0]
    again = subprocess.run(line, shell=True, cwd="/", capture_output=True, text=True)
    assert again.returncode == 3
    assert len(lines := again.stderr.splitlines()) == 2
    assert "".join(f"    {own}\n" for own in lines) in text
    # The fault may be that scan's, so each further try takes another.
    assert [failure(series)[1] for _ in range(4)] == [["04"], ["02"], ["03"], ["01"]]


def test_beside_a_tool_that_works_one_that_fails_is_only_tried_and_has_its_row(series, caplog):
    script("good.sh", f"echo good >> calls; {TABLE}")
    script("bad.sh", "echo bad >> calls; exit 3")
    card = kb.score(
        series, run={name: f"./{name}.sh {{baseline}}" for name in ("good", "bad")}, work="work"
    )
    assert Path("calls").read_text().split() == ["good", "bad", "good", "good", "good"]
    assert "To repeat that run" in caplog.text
    rows = [(row["tool"], row["n"], row["missing"]) for row in card.scores]
    assert (rows, card.manifest["failed_runs"]) == ([("good", 4, 0), ("bad", 0, 4)], 4)
    assert "gave no answer" in (card.save("out") / "report.html").read_text("utf-8")


@pytest.mark.parametrize("fault", ["exit 1", "echo server down; echo try later", "true"])
def test_only_failed_runs_are_made_again(series, fault):
    script("t.sh", f"echo $1 >> calls; if [ $1 = 02 -a ! -e ok ]; then {fault}; else {TABLE}; fi")
    card, calls = score(series, measure="volume_loss")
    assert (calls, card.scores[0]["n"]) == (["01", "02", "03", "04"], 3)
    Path("ok").touch()
    card, calls = score(series, measure="volume_loss")
    assert (calls, card.scores[0]["n"], card.manifest["failed_runs"]) == (["02"], 4, 0)


def test_a_bare_number_is_taken_with_a_measure(series):
    script("t.sh", "echo $1 >> calls; echo Working on it; echo -1.5")
    assert 'Say what that is, as in `measure="volume_loss"`' in failure(series)[0]
    card, calls = score(series, measure="pbvc")
    assert calls == ["02", "03", "04"]  # the one that was tried is only read again
    assert {(p.region, p.measure, p.measured) for p in card._pairs} == {
        ("brain", "volume_loss", 0.015)
    }
    card, calls = score(series, measure="pbvc", region="hippocampus")
    assert (calls, [row["region"] for row in card.scores]) == ([], ["hippocampus"])
    assert kb.score(series, measured={"t": "work/t"}).scores[0]["n"] == 4


@pytest.mark.parametrize(
    ("text", "number"),
    [
        *(("2%\n", "2%"), ("[1] 2e-02\r\n", "2e-02"), ("ans =\n\n   .0200\n\n", ".0200")),
        *(("NaN", "NaN"), ("region,value\nwm,1\n7\n", None), ("01,0.02,3\n", None)),
    ],
)
def test_what_counts_as_a_bare_number(text, number, tmp_path):
    Path("measured.txt").write_text(text)
    assert numbers_in(tmp_path) == ([number] if number else [])


def test_a_time_out_leaves_no_process(tmp_path):
    def is_cancelled():  # holds the clock back until the family is whole
        wait_for(Path("pids").exists)
        return False

    script("t.sh", FAMILY)
    places = {"start": tmp_path, "logs": tmp_path, "environment": dict(os.environ)}
    fault = run_program(["./t.sh"], timeout=0.01, is_cancelled=is_cancelled, **places)
    assert (fault, survivors()) == ("It took over 0.01 s", [])


@pytest.mark.parametrize(("ending", "code"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_a_signal_ends_all_quietly_and_frees_the_output(series, ending, code, run):
    script("t.sh", FAMILY)
    words = ["score", series, "--run", Path("sh t.sh {baseline}"), "--workers", "1", "-o", "out"]
    with subprocess.Popen(
        [sys.executable, "-m", "knownbrain", *words],
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as first:
        try:
            wait_for(lambda: Path("pids").exists() or first.poll() is not None)
            refused = run(*words, code=2).stderr
        finally:
            (os.killpg if ending == "SIGINT" else os.kill)(first.pid, getattr(signal, ending))
        assert (first.communicate()[1], first.returncode) == (b"", code)
    assert "Another run is at work" in refused
    wait_for(lambda: not survivors())
    with locks.claim("out"), locks.claim("out.runs/t"):
        pass


def claim_as_another_run(name):
    def attempt():
        with locks.claim(name):
            pass

    Context().run(attempt)


@pytest.mark.parametrize("has_locks", [True, False])
def test_an_output_has_one_run_at_a_time(has_locks, tmp_path, monkeypatch):
    if not has_locks:
        monkeypatch.setitem(sys.modules, "fcntl", None)
    with locks.claim("new/out"), locks.claim(tmp_path / "new/out"):
        with pytest.raises(kb.InputError, match="Another run"):
            claim_as_another_run("new/out")
        left = json.loads((file := next(Path("new").iterdir())).read_text())
    assert not list(tmp_path.iterdir())

    # What a killed run leaves: one whose id now belongs to a later process, or one elsewhere.
    monkeypatch.setattr(locks, "_BEAT_SECONDS", 0.01)
    Path("new").mkdir()
    for change in ({"since": 0}, {"machine": "elsewhere"}):
        file.write_text(json.dumps(left | change))
        claim_as_another_run("new/out")
        assert not file.exists()


def test_a_living_run_on_another_machine_keeps_its_output(monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setattr(locks, "_BEAT_SECONDS", 0.05)
    monkeypatch.setattr(locks, "_SILENT_BEATS", 1000)
    with locks.claim("out"):
        monkeypatch.setattr(locks.platform, "node", lambda: "elsewhere")
        with pytest.raises(kb.InputError, match="Another run"):
            claim_as_another_run("out")

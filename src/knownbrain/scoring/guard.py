"""A small program that stands between a worker and a tool, and ends all that the tool started.

It reads one line of JSON, starts the tool, and prints how that ended. When its input closes it
ends the tool, so that this happens even if the worker is killed outright. It is run as a script,
and imports nothing of knownbrain's, so that it starts at once.
"""

import ctypes
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

GRACE_SECONDS = 2.0  # between asking a process to end and killing it
_LAST_WORDS_SECONDS = 1.0  # for such as `tee`, which end just after the tool
_SIGNAL_AT_PARENTS_DEATH, _ADOPT_ORPHANS = 1, 36  # options of Linux's prctl


def main() -> None:
    worker, job = os.getppid(), json.loads(sys.stdin.buffer.readline())
    over, stopped = threading.Event(), threading.Event()
    _outlast_signals()
    _prctl(_ADOPT_ORPHANS, 1)
    try:
        tool = _start(job)
    except OSError as error:
        _say({"error": error.strerror or str(error)})
        return

    def watch_input() -> None:
        os.read(0, 1)
        stopped.set()
        over.set()

    def watch_tool() -> None:
        tool.wait()
        over.set()

    for watch in (watch_input, watch_tool):
        threading.Thread(target=watch, daemon=True).start()
    while not over.wait(1):
        _reap(tool.pid)
    if not stopped.is_set():
        _wait_for_none(_LAST_WORDS_SECONDS)
    _end_all()
    _say({"code": tool.wait()})
    if "scratch" in job and os.getppid() != worker:
        shutil.rmtree(job["scratch"], ignore_errors=True)
    if sys.platform != "win32":  # outside Linux, orphans can be found only by their group
        os.killpg(0, signal.SIGKILL)


def _outlast_signals() -> None:
    """A script may signal its whole group. A handler, unlike SIG_IGN, is not passed on to it."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: None)
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_SETMASK, ())


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def _start(job: dict[str, Any]) -> "subprocess.Popen[bytes]":
    def die_with_guard() -> None:
        _prctl(_SIGNAL_AT_PARENTS_DEATH, signal.SIGKILL)

    with Path(job["stdout"]).open("wb") as out, Path(job["stderr"]).open("wb") as errors:
        return subprocess.Popen(
            job["words"],
            stdin=subprocess.DEVNULL,
            stdout=out,
            stderr=errors,
            cwd=job["start"],
            env=job["environment"],
            preexec_fn=die_with_guard if sys.platform == "linux" else None,
        )


def _reap(tool: int) -> None:
    """Adopted orphans that have ended would pile up over a long run."""
    if sys.platform == "linux":
        with suppress(ChildProcessError):
            flags = os.WEXITED | os.WNOHANG | os.WNOWAIT
            while (ended := os.waitid(os.P_ALL, 0, flags)) and ended.si_pid != tool:
                os.waitpid(ended.si_pid, 0)


def _descendants() -> list[psutil.Process]:
    living = []
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if process.status() != psutil.STATUS_ZOMBIE:
                living.append(process)
    return living


def _wait_for_none(seconds: float) -> None:
    end = time.monotonic() + seconds
    while _descendants() and time.monotonic() < end:
        time.sleep(0.05)


def _end_all() -> None:
    if not (living := _descendants()):
        return
    for process in living:
        with suppress(psutil.Error):
            process.terminate()
    _wait_for_none(GRACE_SECONDS)
    for _ in range(20):  # one may start another while it is being killed
        if not (living := _descendants()):
            return
        for process in living:
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.05)


def _say(outcome: dict[str, Any]) -> None:
    with suppress(OSError):  # nobody listens if the worker is dead
        os.write(1, json.dumps(outcome).encode())


if __name__ == "__main__":
    main()

"""What the benchmarks share. They read the real scans from the folder in KNOWNBRAIN_DATA."""

import os
import subprocess
import sys
import time
from pathlib import Path

RATES = {"cortex": "4%", "wm": "2%", "hippocampus": "10%"}


def data_folder():
    if not os.environ.get("KNOWNBRAIN_DATA"):
        sys.exit("Set KNOWNBRAIN_DATA to the folder of real scans; see CONTRIBUTING.md.")
    return Path(os.environ["KNOWNBRAIN_DATA"])


def freesurfer_subject():
    mri = data_folder() / "freesurfer-subject/mri"
    return mri / "T1.mgz", mri / "aparc+aseg.mgz"


def timed(function, *args, **options):
    start = time.perf_counter()
    value = function(*args, **options)
    return time.perf_counter() - start, value


# A child's peak memory starts from its parent's, so a small process stands between the two.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run_main_job(image, seg, folder, *flags, env=None):
    rates = [f"--rate={region}={rate}" for region, rate in RATES.items()]
    words = ["atrophy", image, "--seg", seg, *rates, "-o", folder, "--force", "-q", *flags]
    return run_command(*words, env=env)


def run_command(*words, env=None):
    return run_program(sys.executable, "-m", "knownbrain", *words, env=env)


def run_program(*words, env=None):
    """The seconds and peak gigabytes of a whole command, in a process of its own."""
    command = [sys.executable, "-c", _LAUNCHER, *words]
    seconds, peak = subprocess.check_output(command, env=os.environ | (env or {})).split()
    return float(seconds), int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9


def print_table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(map(str, row)), "|")
    print(flush=True)

"""How often `benchmark` convicts a tool of its planted fault, and how often of another.

python benchmarks/verdicts.py [REPEATS]
"""

import sys
from pathlib import Path

import numpy as np
from common import print_table

from knownbrain.benchmarking.suites import SUITES

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from planted import TOOLS, Errors, convictions

SMALL, LARGE = ({"by_scan": sd / 2**0.5, "by_pair": sd / 2**0.5} for sd in (0.001, 0.003))
CASES = [
    ("quick", "0.1 %", SMALL),
    ("quick", "0.3 %", LARGE),
    ("quick", "0.3 %, t with 3 df", LARGE | {"tails": 3}),
    ("quick", "0.3 %, and 10 % in each subject's gain", LARGE | {"of_gain": 0.1}),
    ("standard", "0.3 %", LARGE),
]
NAMES = ("perfect", "gain", "offset", "noise", "asymmetry", "leak")


def cell(name, suite, sizes, repeats):
    fault, tool = TOOLS[name]
    errors = Errors(**sizes, rng=np.random.default_rng(NAMES.index(name)))
    found = [convictions(tool, SUITES[suite], errors) for _ in range(repeats * (1 if fault else 5))]
    wrong = f"{100 * np.mean([bool(own - {fault}) for own in found]):.0f}"
    return f"{100 * np.mean([fault in own for own in found]):.0f} / {wrong}" if fault else wrong


if __name__ == "__main__":
    repeats = int(sys.argv[1]) if sys.argv[1:] else 100
    rows = [[s, title, *(cell(n, s, sizes, repeats) for n in NAMES)] for s, title, sizes in CASES]
    print_table(["suite", "SD of a pair's error", "no fault", *NAMES[1:]], rows)

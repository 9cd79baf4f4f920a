"""How often `benchmark` convicts a tool of its planted fault, and how often of another.

python benchmarks/verdicts.py [REPEATS]
"""

import sys
from pathlib import Path

from knownbrain.benchmarking.suites import SUITES

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from planted import TOOLS, Errors, convictions

ERRORS = {
    "0.1 %": {"by_scan": 0.0007, "by_pair": 0.0007},
    "0.3 %": {"by_scan": 0.0021, "by_pair": 0.0021},
    "0.3 %, heavy tails": {"by_scan": 0.0021, "by_pair": 0.0021, "tails": 3},
    "0.3 %, and 10 % in the gain": {"by_scan": 0.0021, "by_pair": 0.0021, "of_gain": 0.1},
}


def cell(name, suite, sizes, repeats):
    (fault, tool), errors = TOOLS[name], Errors(**sizes)
    errors.rng = errors.rng.spawn(len(TOOLS))[list(TOOLS).index(name)]
    found = [convictions(tool, suite, errors) for _ in range(repeats)]
    wrong = f"{100 * sum(bool(own - {fault}) for own in found) / repeats:.0f}"
    right = f"{100 * sum(fault in own for own in found) / repeats:.0f}"
    return f"{right} / {wrong}" if fault else wrong


if __name__ == "__main__":
    repeats = int(sys.argv[1]) if sys.argv[1:] else 200
    print("| suite | SD of a pair's error |", " | ".join(TOOLS), "|")
    print("|---" * (2 + len(TOOLS)) + "|")
    for suite in SUITES.values():
        for title, sizes in ERRORS.items():
            cells = (cell(name, suite, sizes, repeats) for name in TOOLS)
            print(f"| {suite.name} | {title} |", " | ".join(cells), "|", flush=True)

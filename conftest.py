"""Read before anything imports Numba."""

import os
from pathlib import Path

# Two test processes that compile at once would race for the same cache files.
if worker := os.environ.get("PYTEST_XDIST_WORKER"):
    os.environ["NUMBA_CACHE_DIR"] = str(Path(__file__).parent / ".pytest_cache" / worker)

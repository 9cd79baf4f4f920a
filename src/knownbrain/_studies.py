"""Where each public name of studies and scores lives."""

# ruff: noqa: F401
from knownbrain.core.cluster import Cluster
from knownbrain.scoring.score import score
from knownbrain.scoring.scorecard import Scorecard
from knownbrain.scoring.statistics import Power
from knownbrain.study.costs import Costs
from knownbrain.study.run import StudyRun, estimate_study, run_study

# Each target sets up the virtual environment that it needs. Only Python 3.11+ is required.
PYTHON ?= python3

.PHONY: demo test lint bench

demo: .venv-demo/ready
	.venv-demo/bin/knownbrain demo --force

test: .venv/ready
	OMP_WAIT_POLICY=passive .venv/bin/pytest -n 2 --dist loadfile

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

bench: .venv/ready
	.venv/bin/python benchmarks/stokes.py
	.venv/bin/python benchmarks/command.py
	.venv/bin/python benchmarks/formats.py
	.venv/bin/python benchmarks/accuracy.py
	.venv/bin/python benchmarks/label_fit.py
	.venv/bin/python benchmarks/ideal_reader.py
	.venv/bin/python benchmarks/combined.py
	.venv/bin/python benchmarks/presets.py
	.venv/bin/python benchmarks/contrasts.py
	.venv/bin/python benchmarks/lesions.py
	.venv/bin/python benchmarks/segmenters.py
	.venv/bin/python benchmarks/rescans.py
	.venv/bin/python benchmarks/retest.py
	.venv/bin/python benchmarks/series.py
	.venv/bin/python benchmarks/registration.py
	.venv/bin/python benchmarks/prepare.py
	.venv/bin/python -m pip install --quiet vtk scikit-image
	.venv/bin/python benchmarks/thinning.py
	.venv/bin/python benchmarks/variability.py
	.venv/bin/python benchmarks/dwi.py
	.venv/bin/python benchmarks/study.py
	.venv/bin/python benchmarks/interval_coverage.py
	.venv/bin/python benchmarks/verdicts.py
	.venv/bin/python benchmarks/learned.py
	.venv/bin/python -m pip install --quiet disptools
	.venv/bin/python benchmarks/matching.py
	.venv/bin/python benchmarks/with_ants.py
	.venv/bin/python benchmarks/transforms.py

.venv/ready: EXTRAS = [dev]
.venv/ready .venv-demo/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
	    "Python 3.11 or newer is needed. Name one, as in: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --editable '.$(EXTRAS)'
	touch $@

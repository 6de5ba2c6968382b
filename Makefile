# Each target makes the environment that it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
# Colab runs Python 3.13, and the newest jax needs a recent Python too.
RECENT_PYTHON ?= python3.13
PYTEST = -m pytest -n 2 --dist worksteal $(ARGS)
COLAB = jax==0.7.2 jaxlib==0.7.2 numpy==2.1.3 scipy==1.16.3 optax==0.2.8

.PHONY: demo test lint test-colab test-newest notebooks bench-toy bench-peers

demo: .venv/installed
	.venv/bin/eaugjax demo --paper

test: .venv/installed-test
	.venv/bin/python $(PYTEST)

lint: .venv/installed-test
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

test-colab:
	$(RECENT_PYTHON) -m venv .venv-colab
	.venv-colab/bin/pip install --quiet --editable '.[test]' $(COLAB)
	.venv-colab/bin/python $(PYTEST)

test-newest:
	$(RECENT_PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install --quiet --upgrade --upgrade-strategy eager --editable '.[test]'
	.venv-newest/bin/python $(PYTEST)

notebooks: .venv/installed
	.venv/bin/python notebooks/build.py dist

bench-toy: .venv/installed-test
	PYTHON=$(CURDIR)/.venv/bin/python bench/toy.sh

# adelie needs NumPy 1, so it has an environment of its own.
bench-peers: .venv/installed-test
	.venv/bin/pip install --quiet msprime openturns jaxopt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet skglm celer jaxopt
	$(PYTHON) -m venv .venv-adelie
	.venv-adelie/bin/pip install --quiet adelie 'numpy<2'

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --editable .
	touch $@

.venv/installed-test: .venv/installed
	.venv/bin/pip install --quiet --editable '.[test,lint]'
	touch $@

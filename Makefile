# make setup       build .venv (PYTHON=... names the interpreter); the targets that need it do so too
# make demo        solve the Dirichlet example on two ranks, into results/demo
# make test        run the quick tests, on two cores (ARGS=... goes to pytest)
# make test-all    run those, and then the large cases and the passes on several ranks
# make test-conda  build .conda, install a wheel in it, and run the core tests on two ranks
# make test-slurm  run docker/job.slurm in .conda, on a SLURM of two nodes on this machine (as root)
# make docs        run the demos, and build the manual as a site in build/html
# make lint        check style and types
# make bench       run the benchmarks (ARGS=... goes to them)
# make lock        pin the newest versions that pyproject.toml allows
# make clean       remove .venv, .conda, caches and build products, but not results/

LOCK := docker/requirements.lock
STAMP := .venv/.installed
DEMOS := $(filter-out demos/make_%,$(wildcard demos/*.py))
SOURCES := $(shell find cem_dolfinx -type f -not -name '*.pyc')
export PATH := $(CURDIR)/.venv/bin:$(PATH)

.PHONY: setup demo test test-all conda-wheel test-conda test-slurm docs lint bench lock clean
.DELETE_ON_ERROR:

setup: $(STAMP)

.venv/bin/python:
	@python=$$(scripts/find-python) && echo "Building .venv with $$python" \
		&& "$$python" -m venv --clear .venv

$(STAMP): pyproject.toml $(LOCK) | .venv/bin/python
	.venv/bin/python -m pip install --quiet --constraint $(LOCK) --editable '.[binary,dev,docs]'
	@touch $@

demo: setup
	.venv/bin/mpirun -n 2 cem-dolfinx run cem_dolfinx/examples/dirichlet.toml --reference --output results/demo

test: setup
	.venv/bin/python -m pytest --numprocesses 2 --dist loadfile -m "not slow" $(ARGS)

# One at a time: these start ranks of their own, and ranks that wait keep their cores busy.
test-all: test
	.venv/bin/python -m pytest -m slow $(ARGS)

.conda/.created: docker/environment.yml
	scripts/conda create
	@touch $@

conda-wheel: .conda/.created
	scripts/conda install

test-conda: conda-wheel
	scripts/conda run mpirun -n 2 python docker/check.py
	scripts/conda run python -m pytest tests/installed_wheel.py $(ARGS)

test-slurm: conda-wheel
	rm -rf build/slurm
	scripts/with-slurm build/slurm scripts/conda run \
		python -m pytest --verbose --basetemp build/slurm/tests tests/slurm_jobs.py $(ARGS)

docs: setup $(DEMOS:demos/%.py=build/demos/%.txt)
	.venv/bin/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site \
		--doctree-dir build/doctrees . build/html
	@echo "Open build/html/index.html"

build/demos/%.txt: demos/%.py $(SOURCES) | setup
	@mkdir -p $(@D)
	cd $(@D) && python "$(CURDIR)/$<" > $(@F)

lint: setup
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

bench: setup
	.venv/bin/python -m benchmarks $(ARGS)

lock:
	scripts/lock

clean:
	rm -rf .venv .conda build dist *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find . -name __pycache__ -type d -prune -exec rm -r {} +

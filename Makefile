# make setup   build .venv (PYTHON=... names the interpreter); the targets that need it do so too
# make demo    solve the Dirichlet example on two ranks, into results/demo
# make test    run the tests (ARGS=... goes to pytest)
# make lint    check style and types
# make bench   run the benchmarks (ARGS=... goes to them)
# make lock    pin the newest versions that pyproject.toml allows
# make clean   remove .venv, caches and build products, but not results/

LOCK := docker/requirements.lock
STAMP := .venv/.installed
export PATH := $(CURDIR)/.venv/bin:$(PATH)

.PHONY: setup demo test lint bench lock clean

setup: $(STAMP)

.venv/bin/python:
	@python=$$(scripts/find-python) && echo "Building .venv with $$python" \
		&& "$$python" -m venv --clear .venv

$(STAMP): pyproject.toml $(LOCK) | .venv/bin/python
	.venv/bin/python -m pip install --quiet --constraint $(LOCK) --editable '.[binary,dev]'
	@touch $@

demo: setup
	.venv/bin/mpirun -n 2 cem-dolfinx run cem_dolfinx/examples/dirichlet.toml --reference --output results/demo

test: setup
	.venv/bin/python -m pytest $(ARGS)

lint: setup
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

bench: setup
	.venv/bin/python -m benchmarks $(ARGS)

lock:
	scripts/lock

clean:
	rm -rf .venv build dist *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find . -name __pycache__ -type d -prune -exec rm -r {} +

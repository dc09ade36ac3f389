# Every target sets up what it needs in a local environment.
PYTHON ?= python3
VENV ?= .venv
FOLDER ?= fixtures/collection
# Unlike bash, sh leaves the ~ in FOLDER=~/photos as it is.
DEMO_FOLDER := $(subst <start>,,$(subst <start>~/,$(HOME)/,<start>$(FOLDER)))
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PYTEST := $(BIN)/python -m pytest -q -n 3 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-all lint bench scale growth bench-evidence bench-etsi bench-dps bench-parity bench-encryption swift ceph cdmi etsi dps clean

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --upgrade pip
	$(INSTALL) --editable .
	$(BIN)/python -m compileall -q sirf_core backends services
	touch $@

# pyfuse3 and the Storlets library are compiled here. Without them their tests skip, and say why.
$(VENV)/.test: $(VENV)/.installed
	$(INSTALL) --editable '.[test]'
	if pkg-config --exists fuse3 2>/dev/null; then $(INSTALL) --editable '.[fuse]' || true; fi
	-$(BIN)/python -m tests.servers.swift_server --prepare
	touch $@

# Where Ceph is neither installed nor to be had from Debian, its tests skip.
$(VENV)/.ceph: $(VENV)/.test
	-$(BIN)/python -m tests.servers.ceph_server --prepare
	touch $@

$(VENV)/.lint: $(VENV)/.test
	$(INSTALL) --editable '.[lint,fuse]'
	touch $@

demo: $(VENV)/.installed
	@if [ -d .demo ]; then chmod -R u+rwX .demo && rm -rf .demo; fi; mkdir .demo
	$(BIN)/sirf add .demo/box "$(DEMO_FOLDER)" --exclude .demo
	$(BIN)/sirf copy .demo/box ltfs-image:.demo/tape
	$(BIN)/sirf verify .demo/tape --report .demo/report.html
	$(BIN)/sirf get .demo/tape --to .demo/restored
	@echo "See .demo/restored and .demo/report.html. The command is $(BIN)/sirf."

test: $(VENV)/.test
	$(PYTEST) -m 'not slow' $(ARGS)

test-all: $(VENV)/.ceph
	$(PYTEST) $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.test
	$(BIN)/python -m benchmarks.run $(ARGS)

scale: $(VENV)/.installed
	$(BIN)/python -m benchmarks.scale $(ARGS)

growth: $(VENV)/.test
	$(BIN)/python -m benchmarks.growth $(ARGS)

bench-evidence: $(VENV)/.test
	$(BIN)/python -m benchmarks.evidence $(ARGS)

bench-etsi: $(VENV)/.test
	$(BIN)/python -m benchmarks.etsi $(ARGS)

bench-dps: $(VENV)/.test
	$(BIN)/python -m benchmarks.dps_ingest $(ARGS)
	$(BIN)/python -m benchmarks.dps_search $(SEARCH_ARGS)

bench-parity: $(VENV)/.test
	$(BIN)/python -m benchmarks.parity $(ARGS)

bench-encryption: $(VENV)/.test
	$(BIN)/python -m benchmarks.encryption

swift: $(VENV)/.test
	$(BIN)/python -m tests.servers.swift_server $(ARGS)

ceph: $(VENV)/.ceph
	$(BIN)/python -m tests.servers.ceph_server $(ARGS)

cdmi: $(VENV)/.test
	$(BIN)/python -m tests.servers.cdmi $(ARGS)

etsi: $(VENV)/.test
	$(BIN)/python -m tests.servers.etsi_server $(ARGS)

dps: $(VENV)/.test
	$(BIN)/python -m tests.servers.dps_server $(ARGS)

clean:
	rm -rf $(VENV) .demo .mypy_cache .pytest_cache .ruff_cache

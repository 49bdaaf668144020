# Each target makes what it needs. None needs Docker or root; test-kafka needs Java 17, Maven and
# the servers that .ci/run lists. To use an environment of your own: make test VENV=/path/to/it
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n 3 --dist loadgroup

.PHONY: demo test test-kafka test-lowest lint

demo: $(VENV)/.has-demo
	@$(BIN)/nncusum-stream demo

test: $(VENV)/.has-dev
	$(PYTEST)

test-kafka: $(VENV)/.has-dev .cache/kafka
	$(PYTEST) --kafka -m kafka tests/services

# The tests, on the lowest version that pyproject.toml allows of each direct dependency.
LOWEST := .cache/lowest
test-lowest: $(VENV)/.has-dev
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --clear --python $(BIN)/python $(LOWEST)/venv
	$(BIN)/uv pip compile --quiet --python $(LOWEST)/venv --resolution lowest-direct --no-deps \
		--extra avro --extra protobuf --extra local pyproject.toml --output-file $(LOWEST)/pins.txt
	@# The tests' OpenTelemetry SDK must be of the same release as the protocol's package.
	sed -n 's/^opentelemetry-proto/opentelemetry-sdk/p' $(LOWEST)/pins.txt >> $(LOWEST)/pins.txt
	$(BIN)/uv pip install --python $(LOWEST)/venv --constraints $(LOWEST)/pins.txt --editable '.[local,protobuf,dev]'
	export NUMBA_CACHE_DIR=$(CURDIR)/$(LOWEST)/kernels; \
		$(LOWEST)/venv/bin/python -m nncusum_stream.detection.compile && \
		$(LOWEST)/venv/bin/pytest -q -n 3 --dist loadgroup $(TESTS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)
	@# An older pip gives up when a long download breaks off.
	$(BIN)/python -m pip install --quiet 'pip>=25.2'

# On Linux the usual build of torch brings 6 GB of GPU libraries that are never used here.
CPU_TORCH ?= https://download.pytorch.org/whl/cpu
CPU_TORCH_OPTIONS := --quiet --retries 0 --timeout 10 --index-url $(CPU_TORCH)

# The hot loops compile on first use. Doing that here keeps it out of the first run.
define install
	@echo "Installing into $(VENV). torch is large, so the first time takes a few minutes."
	@$(BIN)/python -m pip install $(CPU_TORCH_OPTIONS) 'torch>=2.5' >/dev/null 2>&1 || true
	$(BIN)/python -m pip install --quiet --editable '.[$(1)]'
	@$(BIN)/python -m compileall -q nncusum_stream
	$(BIN)/python -m nncusum_stream.detection.compile
endef

$(VENV)/.has-demo: pyproject.toml | $(BIN)/python
	$(call install,local)
	@touch $@

$(VENV)/.has-dev: pyproject.toml | $(BIN)/python
	$(call install,local$(comma)avro$(comma)dev)
	@touch $@ $(VENV)/.has-demo
comma := ,

.cache/kafka: tests/services/support/pom.xml
	rm -rf $@ $@.part
	mvn --quiet --batch-mode --file $< dependency:copy-dependencies -DoutputDirectory='$(CURDIR)/$@.part'
	mv $@.part $@

# Every target installs and starts what it needs. docs/testing.md describes them.

STACK := integration/stack
PY = "$$($(CURDIR)/$(STACK)/python)"
PYTEST = cd integration && $(PY)/pytest

FAULTS ?= 200
SEEDS ?= 40
FUZZ_SECONDS ?= 600
IMAGE ?= rowcast
BUILDER ?= docker build

.NOTPARALLEL:
.PHONY: demo test test-long test-corpus lint chaos fuzz bench image image-debootstrap build packages stack-up stack-down

demo: build
	integration/demo

test: build stack-up
	cargo test --locked --lib
	$(PYTEST) -n 3 --dist loadfile $(ARGS)

test-long: build stack-up
	export ROWCAST_SEEDS=$(SEEDS) && $(PYTEST) -n 2 tests/test_random_tables.py tests/test_random_drift.py
	export ROWCAST_FAULTS=$(FAULTS) && $(PYTEST) -m long $(ARGS)

test-corpus: build
	export ROWCAST_CORPUS="$(abspath $(CORPUS))" && $(PYTEST) -m corpus $(ARGS)

lint: packages
	cargo fmt --check
	rustfmt --check --edition 2024 integration/fuzz/targets/*.rs
	cargo clippy --locked --all-targets --all-features -- -D warnings
	$(PY)/python integration/tools/imports.py
	shellcheck -x $(STACK)/lib.sh $$(grep -rlsx '#!/usr/bin/env bash' .ci integration --exclude-dir=corpus)
	cd integration && $(PY)/ruff format --check --config pyproject.toml . ../examples
	cd integration && $(PY)/ruff check --config pyproject.toml . ../examples
	cd integration && $(PY)/mypy

chaos: build stack-up
	$(PY)/python integration/tools/chaos.py --faults $(FAULTS) $(ARGS)

fuzz: packages
	integration/fuzz/run $(FUZZ_SECONDS)

bench: stack-up
	cargo build --locked --release --features internals --bin rowcast --example bare_producer
	ROWCAST_BIN=$(CURDIR)/target/release/rowcast ROWCAST_BARE_PRODUCER=$(CURDIR)/target/release/examples/bare_producer \
		$(PY)/python integration/tools/bench.py $(ARGS)

image:
	$(BUILDER) --tag $(IMAGE) $(ARGS) .

# For a machine that has no container engine and can pull no image.
image-debootstrap:
	bases=$$($(STACK)/bases) && \
		$(MAKE) image BUILDER='buildah bud --isolation chroot --storage-driver vfs' ARGS="$$bases $(ARGS)"

build: packages
	cargo build --locked

packages:
	$(STACK)/install

stack-up:
	$(STACK)/up

stack-down:
	$(STACK)/down

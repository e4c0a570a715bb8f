# The project's entry points. Each target installs what it lacks first; the work is in scripts/.

# The server that `make`, `make install` and `make package` build for.
PG_CONFIG ?= $(shell scripts/pg-config)
# The server version that the tests and the demo run on.
PG ?= 15
# Arguments for pytest. When there are any, the crates' own tests are left out.
TESTS ?=
# Arguments for the benchmark, such as `overhead --scale 0.1`.
BENCH ?=
# A PostgreSQL source tree, for `make regress`.
PG_SOURCE ?=

SERVER = "$$(scripts/pg-config $(PG))"
PYTEST = AUDIT_TEST_PG=$(PG) .venv/bin/pytest
SOAK = $(PYTEST) --timeout=3600 -rP --show-capture=stdout tests/test_faults.py
RECEIVERS = "$(CURDIR)/.venv/receivers"
export PATH := $(HOME)/.cargo/bin:$(PATH)

.PHONY: all install package demo console test soak receivers tools regress bench lint

all:
	scripts/build release "$(PG_CONFIG)"

install: all
	scripts/install release "$(PG_CONFIG)" "$(DESTDIR)"

package: all
	scripts/package "$(PG_CONFIG)"

demo:
	@scripts/setup server $(PG)
	@PYTHONPATH=scripts python3 demo/run.py $(PG)

console:
	@scripts/setup server $(PG)
	@PYTHONPATH=scripts python3 -m demo.console $(PG)

test:
	scripts/setup test $(PG)
	scripts/build test $(SERVER)
	-scripts/build-earlier 0.1.0 $(SERVER)
ifeq ($(TESTS),)
	cargo test --locked --workspace --exclude audit
# The run on 15 has the test of pg_upgrade, which needs a build for 18 too, and is skipped where 18 cannot be had.
ifeq ($(PG),15)
	if command -v micromamba >/dev/null; then scripts/setup server 18; fi
	newest=$$(scripts/pg-config 18); if [ -x "$$newest" ]; then scripts/build test "$$newest"; fi
endif
endif
	$(PYTEST) $(TESTS)

soak:
	scripts/setup test $(PG)
	scripts/build test $(SERVER)
	AUDIT_TEST_FAULTS=500 $(SOAK) -k 'random_faults and not erasures'
	AUDIT_TEST_FAULTS=100 $(SOAK) -k erasures

receivers:
	scripts/setup receivers $(PG)
	scripts/build test $(SERVER)
	AUDIT_TEST_RECEIVERS=$(RECEIVERS) $(PYTEST) --numprocesses=0 --timeout=600 tests/test_receivers.py $(TESTS)

tools:
	scripts/setup tools $(PG)
	scripts/build test $(SERVER)
	AUDIT_TEST_TOOLS=1 $(PYTEST) --numprocesses=0 tests/test_tools_heavy.py $(TESTS)

regress:
	built=$$(scripts/assert-server "$(PG_SOURCE)") && PYTHONPATH=scripts:tests .venv/bin/python -m regress "$$built"

bench:
	@scripts/setup bench $(PG) >&2
	@PYTHONPATH=scripts .venv/bin/python -m bench --pg $(PG) $(BENCH)

lint:
	scripts/setup lint $(PG)
	scripts/lint $(SERVER)

# Each target installs what it lacks into .tools/, and says so.
.PHONY: demo playground test fuzz test-envoys lint model eval eval-quick bench soak chaos chaos-broken interop test-cluster
.PHONY: envoy-config build release rivals rust

ENVOYS := 1.36.2 1.37.0 1.39.3 1.40.2
# Most scenarios wait for timers, so more of them run at once than there are cores.
export RUST_TEST_THREADS ?= 4

demo: build
	@for tool in envoy redis-server; do scripts/tool $$tool >/dev/null || exit; done
	@target/debug/streamcut-eval demo target/debug/streamcut

playground: build
	@for tool in envoy redis-server; do scripts/tool $$tool >/dev/null || exit; done
	@exec target/debug/streamcut-eval playground target/debug/streamcut

# Not after `build`: the tests build both programs, with other features, and would compile most dependencies again.
test: rust
	@for tool in envoy redis-server valkey-server promtool helm chromedriver; do scripts/tool $$tool >/dev/null || exit; done
	cargo test --locked --workspace --all-features
	scripts/test-chart

test-envoys: build
	@for version in $(ENVOYS); do \
	    echo "Envoy $$version"; \
	    ENVOY_VERSION=$$version scripts/tool envoy >/dev/null || exit; \
	    ENVOY_VERSION=$$version cargo test --locked --workspace --all-features --quiet -- envoy credentials:: goodbye way_back:: handover modes:: promises:: traffic:: || exit; \
	done

# The parsers' property tests, with a new seed and FUZZ_TIMES as many cases. To repeat a run, give its FUZZ_SEED.
fuzz: rust
	@seed=$${FUZZ_SEED:-$$(date +%s)}; echo "FUZZ_SEED=$$seed"; \
	FUZZ_SEED=$$seed FUZZ_TIMES=$${FUZZ_TIMES:-20} cargo test --locked --workspace --all-features --lib -- fuzz codec:: goodbye::

lint:
	scripts/lint

model:
	tla/check

chaos: release
	target/release/streamcut-eval chaos target/release/streamcut $(CHAOS)

eval: release rivals
	target/release/streamcut-eval compare target/release/streamcut $(EVAL)

eval-quick: release rivals
	target/release/streamcut-eval compare target/release/streamcut --repeats 5 --out target/results/eval-quick

bench: release
	@scripts/tool opa-envoy-plugin >/dev/null
	target/release/streamcut-eval bench target/release/streamcut $(BENCH)

soak: release
	target/release/streamcut-eval soak target/release/streamcut $(SOAK)

chaos-broken:
	scripts/chaos-broken

interop: build
	eval/interop/run

test-cluster:
	scripts/test-cluster

# Writes the bootstrap files anew, from src/envoy/templates/.
envoy-config: build
	target/debug/streamcut envoy-config --bootstrap >envoy-config/messages.yaml
	target/debug/streamcut envoy-config --bootstrap --mode headers >envoy-config/headers.yaml
	target/debug/streamcut envoy-config --bootstrap --headers-route >envoy-config/by-route.yaml
	target/debug/streamcut envoy-config --bootstrap --mode handover >envoy-config/handover.yaml

build: rust
	cargo build --locked --workspace

release: rust
	cargo build --locked --workspace --release

rivals:
	@for tool in opa-envoy-plugin openfga; do scripts/tool $$tool >/dev/null || exit; done

rust:
	@command -v cargo >/dev/null || { echo "Rust 1.95 or later is needed: install it, then run this again" >&2; exit 2; }

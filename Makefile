# `make test` and `make demo` need root. On Debian they install what is missing.

LINT_VERSION := v2.15.0
TOOLS_DIR    ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/memx
GOLANGCI     ?= $(TOOLS_DIR)/golangci-lint-$(LINT_VERSION)/golangci-lint
NFPM_VERSION := v2.48.0
NFPM         ?= $(TOOLS_DIR)/nfpm-$(NFPM_VERSION)/nfpm
DIST         ?= dist
FUZZ_TIME    ?= 10s
FIRST_SEED   ?= 1
SEEDS        ?= 20000
SWAP_RUNS    ?= 20

BPF_PACKAGES  := clang-14 llvm-14 libbpf-dev linux-libc-dev
DEMO_PACKAGES := e2fsprogs iproute2 util-linux mount
TEST_PACKAGES := $(DEMO_PACKAGES) ethtool fio gcc libnbd-bin qemu-utils xfsprogs iputils-ping libc6-dev nftables procps sqlite3 systemd tshark
GUEST_PACKAGES := qemu-system-x86 xz-utils zstd
BENCH_PACKAGES := $(DEMO_PACKAGES) ethtool fio fuse3 libnbd-bin nbdkit qemu-system-common

# Debian leaves these out of PATH after a plain `su`.
export PATH := $(PATH):/usr/sbin:/sbin

.PHONY: go build dist test deps lint check-generated test-unit test-sim test-e2e test-swap test-rest test-idle test-long test-busy test-xen soak scale swap-soak mutants generate fuzz bench demo clean

# Debian 12's own Go is too old to build this module, or to fetch a newer Go.
go:
	@go list -m >/dev/null || { echo "memx needs Go 1.26: install it from https://go.dev/dl/" >&2; exit 1; }

build: go
	CGO_ENABLED=0 go build -trimpath -o bin/memx ./cmd/memx

$(NFPM):
	GOBIN="$(@D)" go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)

dist: go $(NFPM)
	scripts/dist.sh "$(NFPM)" "$(DIST)"

# The swap guests keep one core busy for minutes, so the rest runs beside them. More
# would starve the guests on two cores, so test-idle gets only the time in which tests wait.
test:
	@$(MAKE) --no-print-directory -j1 deps check-generated
	@$(MAKE) --no-print-directory -j2 --keep-going test-swap test-rest

test-rest:
	@MAKEFLAGS= $(MAKE) --no-print-directory test-unit
	@MAKEFLAGS= $(MAKE) --no-print-directory -j2 --keep-going test-e2e test-idle

test-idle:
	@MAKEFLAGS= nice -n 19 $(MAKE) --no-print-directory --keep-going lint test-sim

deps: go
	@scripts/install-packages.sh $(TEST_PACKAGES) $(GUEST_PACKAGES)
	@scripts/vm-kernels.sh

$(GOLANGCI):
	GOBIN="$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

lint: $(GOLANGCI)
	@scripts/check-format.sh
	go vet -tags long ./...
	GOARCH=arm64 go vet ./...
	"$(GOLANGCI)" run ./...

# Only clang 14 gives the committed bytes, and later Debian releases do not have it.
check-generated:
	@if scripts/install-packages.sh $(BPF_PACKAGES); then scripts/check-generated.sh; \
	else echo "skipped: without clang 14 the BPF objects cannot be checked" >&2; [ "$$CI" != true ]; fi

# No cached results: the tests depend on the kernel and on installed programs.
# Profiling every allocation is several times slower under the race detector.
test-unit:
	CGO_ENABLED=1 go test -race -count=1 -p 2 -timeout 15m -skip TestIOAllocatesNothing $$(go list ./... | grep -Ev '/internal/test/(e2e|sim)$$')
	go test -count=1 ./client -run TestIOAllocatesNothing

# The simulator runs one thing at a time, so the race detector has nothing to find.
test-sim:
	GOGC=400 go test -count=1 ./internal/test/sim

soak:
	GOGC=400 go test -count=1 -timeout 0 -v ./internal/test/sim -run 'TestSeeds|TestLayers' -first $(FIRST_SEED) -seeds $(SEEDS)

scale:
	go test -count=1 -timeout 0 -v ./internal/test/sim -run TestScale -scale 200

# The tests with the tag `long` would take `make test` past a quarter of an hour.
test-long: deps $(NFPM)
	@scripts/install-packages.sh git man-db zsh
	@scripts/old-release.sh >/dev/null
	CI=true go test -count=1 -tags long -parallel 1 -timeout 60m -v ./internal/test/e2e -run TestLong -restart-seed $(FIRST_SEED)

# With E2E_BUSY the servers have no more priority than the loops. It runs what test-e2e does.
test-busy: deps
	E2E_BUSY=true scripts/beside-busy-loops.sh 60m go test -count=1 -parallel 3 -timeout 55m ./internal/test/e2e -skip TestSwapInASmallGuest

test-xen: deps
	@scripts/vm-kernels.sh xen
	CI=true go test -count=1 -tags long -timeout 30m -v ./internal/test/e2e -run TestXen

swap-soak:
	go test -count=$(SWAP_RUNS) -timeout 0 -v ./internal/test/e2e -run TestSwapInASmallGuest

mutants:
	scripts/mutants.sh

test-e2e:
	go test -count=1 -parallel 3 -timeout 30m ./internal/test/e2e -skip TestSwapInASmallGuest

test-swap:
	go test -count=1 -parallel 1 -timeout 30m ./internal/test/e2e -run TestSwapInASmallGuest

generate:
	@scripts/install-packages.sh $(BPF_PACKAGES)
	go generate ./internal/server/bpf

fuzz:
	scripts/fuzz.sh $(FUZZ_TIME)

# BENCH passes flags, such as BENCH='-suites random -rounds 3'.
bench: go
	@scripts/install-packages.sh $(BENCH_PACKAGES)
	go run ./internal/test/bench $(or $(BENCH),-chart docs/performance.svg)
	$(if $(BENCH),,go test -run '^$$' -bench 'Read$$|MapMemory|ServerOverhead' -p 1 ./internal/test/bench ./internal/client/volmap ./server)

demo: build
	@scripts/install-packages.sh $(DEMO_PACKAGES)
	scripts/demo.sh

clean:
	rm -rf bin dist

PREFIX   ?= /usr/local
ARCHES   ?= amd64 arm64
FUZZTIME ?= 3m
SEED     ?= 0
CORPUS   ?= $(or $(SHEAF_CORPUS),$(HOME)/.cache/sheaf/corpus)
VERSION  ?= $(shell git describe --tags --match 'v*' --dirty 2>/dev/null || echo v0.0.0-$(shell git log -1 --format=g%h 2>/dev/null || echo unknown))
BUILD     = go build -ldflags '-s -w -X github.com/sheaf/sheaf/internal/cli.release=$(VERSION)'

# The packages that run goroutines against each other. The race detector needs cgo.
CONCURRENT = ./internal/disk ./internal/progress ./internal/format/compression ./internal/image/... ./internal/store \
	./internal/delta ./internal/transfer ./internal/download ./internal/mirror

# The packages with tests that `make test` leaves out for their time.
LONG = $(addprefix ./,$(sort $(dir $(shell grep -rl --include '*_test.go' '^func TestLong' *))))

export CGO_ENABLED = 0
export SOURCE_DATE_EPOCH ?= $(shell git log -1 --format=%ct 2>/dev/null || date +%s)

.PHONY: build share install dist check-dist test test-long lint fuzz faults demo corpus bench e2e clean

build:
	$(BUILD) -o bin/ ./cmd/...

share:
	go run ./packaging/gendocs bin/share

install: build share
	packaging/stage bin '$(DESTDIR)' '$(PREFIX)'

dist: share
	rm -rf dist
	for arch in $(ARCHES); do \
		GOARCH=$$arch $(BUILD) -trimpath -o dist/bin-$$arch/ ./cmd/... && packaging/dist $(VERSION) $$arch || exit; \
	done
	cd dist && sha256sum sheaf* >SHA256SUMS

check-dist: dist
	packaging/check

# RACE=1 runs the concurrent packages again under the race detector.
test:
	go test -skip '^TestLong' $(TESTFLAGS) ./...
	$(if $(RACE),CGO_ENABLED=1 go test -race -short -skip '^TestLong' -tags exclude_graphdriver_btrfs $(TESTFLAGS) $(CONCURRENT))

test-long:
	go test -run '^TestLong' $(TESTFLAGS) $(LONG)

lint:
	go vet ./...
	golangci-lint run

fuzz:
	scripts/fuzz $(FUZZTIME)

faults: test-long
	go test -skip '^TestLong' -count 1 -timeout 60m -v ./test/faults -full -seed $(SEED)

demo: build
	@scripts/demo bin/sheaf

corpus:
	bench/make-corpus $(CORPUS)

bench: build corpus
	go run ./bench -corpus $(CORPUS) -docs docs $(SUITES)

e2e: build corpus
	SHEAF_CORPUS=$(CORPUS) go test -tags e2e -timeout 3h -count 1 -v $(TESTFLAGS) ./test/e2e

clean:
	rm -rf bin dist

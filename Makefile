GO      ?= go
PREFIX  ?= /usr/local
CORPUS  ?= $(or $(SHEAF_CORPUS),$(HOME)/.cache/sheaf/corpus)
VERSION ?= $(shell git describe --tags --match 'v*' --dirty 2>/dev/null || echo v0.0.0-$(shell git log -1 --format=g%h 2>/dev/null || echo unknown))
LDFLAGS  = -s -w -X github.com/sheaf/sheaf/internal/cli.release=$(VERSION)

export CGO_ENABLED = 0

.PHONY: build test lint demo corpus bench e2e clean

build:
	$(GO) build -ldflags '$(LDFLAGS)' -o bin/ ./cmd/...

test:
	$(GO) test $(TESTFLAGS) ./...

lint:
	$(GO) vet ./...
	golangci-lint run

demo: build
	@scripts/demo bin/sheaf

corpus:
	bench/make-corpus $(CORPUS)

bench: build corpus
	$(GO) run ./bench -corpus $(CORPUS) -docs docs $(SUITES)

e2e: build corpus
	SHEAF_CORPUS=$(CORPUS) $(GO) test -tags e2e -timeout 60m -count 1 -v $(TESTFLAGS) ./test/e2e

clean:
	rm -rf bin dist

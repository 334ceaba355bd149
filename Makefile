# The everyday commands. CONTRIBUTING.md says when to use each.

.PHONY: build test lint demo simulate race interop bench ci

build:
	CGO_ENABLED=0 go build ./cmd/ingestd

test:
	go test ./...

lint:
	go run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(shell sed -n 's/^lint_version=//p' .ci/run) run ./...
	go vet -tags interop ./...

demo:
	go run ./cmd/ingestd demo

CRASHES ?= 10000
simulate:
	go test ./chaos/sim -v -run Simulation -crashes $(CRASHES) -timeout 0

race:
	go test -race -count 20 -timeout 1h ./pipeline/...

interop:
	interop/install.sh
	go test -tags interop -short -timeout 20m ./interop

bench:
	interop/install.sh
	go run ./bench

ci:
	.ci/run

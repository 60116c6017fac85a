PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PROTO := nbart/v1/messages.proto nbart/v1/control.proto nbart/v1/grid.proto
GENERATED := messages_pb2.py messages_pb2.pyi control_pb2.py control_pb2.pyi grid_pb2.py grid_pb2.pyi
# An old protoc, because its output runs on every protobuf runtime that grids pin.
PROTOC = $(BIN)/protoc --proto_path=proto --python_out=$(1) --pyi_out=$(1) $(PROTO)
# The tests of code that has no socket or process.
PURE := coding crypto model protocol wire/test_packets.py grid/engine

.PHONY: demo test test-pure test-long bytecode lint bench matrix proto clean
.SECONDARY:

demo: $(VENV)/.has-core
	$(BIN)/python examples/pool.py

test: bytecode
	$(BIN)/pytest --numprocesses=3 --dist=worksteal -m "not long"

test-pure: $(VENV)/.has-test
	$(BIN)/pytest -m "not long" $(addprefix tests/,$(PURE))

test-long: bytecode $(VENV)/.has-test-long
	$(BIN)/pytest --numprocesses=3 --dist=worksteal -m long

# Under PYTHONDONTWRITEBYTECODE, each of the tests' many processes would compile the source again.
bytecode: $(VENV)/.has-test
	$(BIN)/python -m compileall -q nbart tests

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	mkdir -p build/proto && $(call PROTOC,build/proto)
	for file in $(GENERATED); do \
		diff build/proto/nbart/v1/$$file nbart/wire/$$file || { echo "Run make proto."; exit 1; }; \
	done

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(CASES)

matrix:
	.ci/matrix

proto: $(VENV)/.has-lint
	mkdir -p build/proto && $(call PROTOC,build/proto)
	cp $(addprefix build/proto/nbart/v1/,$(GENERATED)) nbart/wire/

clean:
	rm -rf $(VENV) build dist

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

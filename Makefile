# Each target sets up what it needs. The lab needs root, so sudo is used where you are not.
BIN := .venv/bin
KEPT := CI,BACKSTOP_TOPOLOGIES,BACKSTOP_CASES
SUDO := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env=$(KEPT) PYTHONDONTWRITEBYTECODE=1)

.PHONY: demo test test-install lint setup

demo: setup
	$(SUDO) $(BIN)/backstop demo

# The lab's tests run one at a time, with the machine to themselves.
test:
	scripts/setup --tests
	$(BIN)/pytest -q -rfEs -m "not lab" -n 2 --dist loadfile
	$(SUDO) $(BIN)/pytest -q -rfEs -m lab -p no:cacheprovider

test-install:
	scripts/setup --tests
	$(SUDO) scripts/check-install $(BIN)/python wheel git

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

setup:
	scripts/setup

# Each target sets up what it needs. The lab needs root, so sudo is used where you are not.
BIN := .venv/bin
HISTORIES := tests/controller/simulation/test_histories.py::test_seeded_histories
KEPT := CI,BACKSTOP_TOPOLOGIES,BACKSTOP_CASES
SUDO := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env=$(KEPT) PYTHONDONTWRITEBYTECODE=1)

.PHONY: demo test lab-tests histories test-quick test-docs test-install test-kernel lint setup

demo: setup
	$(SUDO) $(BIN)/backstop demo

# The simulation follows the order of sets, so its tests repeat only with a fixed hash seed.
# Many tests wait for servers or switches, so there are more of them at once than cores.
# The histories take only the CPU time that the lab leaves idle, so the two run side by side.
test:
	scripts/setup --tests
	PYTHONHASHSEED=0 $(BIN)/pytest -q -rfEs -m "not lab" -n 3 --dist worksteal --deselect $(HISTORIES)
	$(MAKE) --jobs 2 --no-print-directory lab-tests histories

# Each worker would spend seconds on importing the other files, only to leave their tests out.
LAB_FILES = $(sort $(shell grep -rl 'mark\.lab' tests --include 'test_*.py' --exclude-dir docs --exclude-dir kernel))

lab-tests:
	$(SUDO) $(BIN)/pytest -q -rfEs -m lab -p no:cacheprovider -n 4 --dist loadfile $(LAB_FILES)

histories:
	$(BIN)/pytest -q $(HISTORIES)

# This leaves out the lab, the seeded histories, and the files that wait for servers, browsers or exact solvers.
SLOW := controller/web/test_page.py controller/web/test_limits.py controller/test_launcher.py controller/test_etcd.py \
	controller/web/test_page_on_simulation.py controller/web/test_safety.py placement/planner/test_interfaces.py \
	placement/planner/test_hard_cases.py placement/strategies/test_shared_optimum.py

test-quick:
	scripts/setup --python
	PYTHONHASHSEED=0 $(BIN)/pytest -q -m "not lab and not needs" -n 2 --dist worksteal --deselect $(HISTORIES) \
		$(addprefix --ignore tests/,$(SLOW))

test-docs:
	scripts/setup --tests
	$(SUDO) $(BIN)/pytest -q -rfEs -m lab -p no:cacheprovider -n 2 tests/docs

# A guest uses one core, so two run side by side. Imports are slow in there, so pytest loads only one plugin.
test-kernel:
	scripts/setup --kernel
	$(MAKE) --jobs 2 --keep-going --output-sync --no-print-directory guest-lab guest-stock

guest-lab: export BACKSTOP_KERNEL_OPTIONS := ipv6.disable=1
guest-lab: FIRST := tests/kernel/test_refusals.py
guest-%:
	scripts/in-kernel $(BIN)/pytest -q --color=no --disable-plugin-autoload -p pytest_timeout \
		--confcutdir tests/kernel $(FIRST) tests/kernel/test_$*.py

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

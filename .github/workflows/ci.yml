name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-22.04, ubuntu-24.04]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the upgrade tests start earlier releases
          persist-credentials: false
      # The tests run as root, and git would refuse root a checkout of another user's.
      - run: sudo git config --system --add safe.directory '*'
      - run: sudo .ci/run

name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"

permissions:
  contents: read

jobs:
  check:
    name: ${{ matrix.name }} Python and torch
    if: github.event_name != 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        include:
          - name: oldest
            python: "3.11"
            pins: torch==2.9.1 torchvision==0.24.1
          - name: newest
            python: "3.x"
            pins: ""
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: .ci/run ${{ matrix.pins }}
        env:
          PIP_NO_CACHE_DIR: "1"  # The CUDA wheels would not fit on the runner's disk twice.

  nightly:
    name: torch's nightly
    if: github.event_name == 'schedule'
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.x"
      # .ci/run keeps the torch that it finds in .venv.
      - run: |
          python3 -m venv .venv
          .venv/bin/pip install --pre torch torchvision --index-url https://download.pytorch.org/whl/nightly/cpu
      - run: .ci/run

name: test

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

jobs:
  all-checks:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: bash .ci/run

  lowest-versions:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: python -m pip install uv
      - run: python .ci/check_versions.py lowest 3.11 -q

  systems:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, wheel: manylinux_2_17_x86_64 }
          - { os: macos-latest, wheel: macosx_11_0_arm64 }
          - { os: windows-latest, wheel: win_amd64 }
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      # Windows runners have no OpenGL driver, and the viewer needs one.
      - if: runner.os == 'Windows'
        uses: pyvista/setup-headless-display-action@v4
      - run: python start.py test -q
      - run: python -m pip install build
      - run: python .ci/check_install.py wheel
        env:
          NAPARI_SPECKLE_WHEEL: ${{ matrix.wheel }}

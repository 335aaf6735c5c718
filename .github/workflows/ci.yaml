name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      # scripts/tool gets Redis, Valkey, Helm and the linters with it.
      - uses: mamba-org/setup-micromamba@v2
      - run: .ci/run
      - name: Look for advisories
        run: '"$(scripts/tool cargo-deny)" check advisories'

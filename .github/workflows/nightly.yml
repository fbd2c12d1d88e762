name: Nightly stress

on:
  schedule:
    - cron: "17 2 * * *"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  stress:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: qp-commit, ref: 338fb51f60f0c9952b65415fb0b5033047ba2ca1, filter: qp }
          - { name: cbf-head, ref: cbf, filter: closed-form }
    uses: ./.github/workflows/gate.yml
    with:
      name: ${{ matrix.name }}
      suite: stress
      baseline: ci/nightly-${{ matrix.filter }}.json
      px4-ref: ${{ matrix.ref }}

name: Gazebo gate

on:
  workflow_call:
    inputs:
      name:
        description: Keeps this call's artifacts apart from another's.
        type: string
        required: true
      suite:
        type: string
        required: true
      px4-ref:
        type: string
        default: ""
      filter:
        type: string
        default: ""
      baseline:
        type: string
        default: ""

permissions:
  contents: read

jobs:
  image:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    outputs:
      tag: ${{ steps.build.outputs.image }}
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - id: build
        uses: ./
        with:
          px4-dir: ""
          px4-ref: ${{ inputs.px4-ref }}
          filter: ${{ inputs.filter }}
          suite: none

  fly:
    needs: image
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        shard: [1, 2, 3]
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: ./
        with:
          image: ${{ needs.image.outputs.tag }}
          filter: ${{ inputs.filter }}
          baseline: ${{ inputs.baseline }}
          suite: ${{ inputs.suite }}
          shard: ${{ matrix.shard }}/3
          artifact: ${{ inputs.name }}-shard-${{ matrix.shard }}

  # Also after a failed build: a skipped job would count as a passed check.
  verdict:
    needs: fly
    if: always()
    runs-on: ubuntu-24.04
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v7
        with:
          pattern: ${{ inputs.name }}-shard-*
          path: shards
      - run: sh ci/action.sh install
      - run: sh ci/action.sh merge shards
      - if: always()
        uses: actions/upload-artifact@v7
        with:
          name: ${{ inputs.name }}-results
          path: ${{ runner.temp }}/results

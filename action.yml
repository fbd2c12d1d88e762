name: cbfgate
description: Fly PX4 firmware with the CBF safety filter in Gazebo, and fail unless it is safe.

inputs:
  px4-dir:
    description: The firmware's checkout, with its submodules. Empty to clone px4-repo instead.
    default: .
  px4-repo:
    description: The repository to clone. Empty for ntnu-arl/PX4-Autopilot.
  px4-ref:
    description: A branch, tag or full commit. Empty for the pinned commit with the QP.
  filter:
    description: fork, hardened, collision-prevention or FILE.py:CLASS. Empty for the one that the firmware has.
  params:
    description: A PX4 parameter file.
  baseline:
    description: A file from `cbfgate baseline`, to catch regressions and list known failures.
  board:
    description: A PX4 target, such as px4_fmu-v6x, to judge time and memory on. It needs NuttX's submodules.
  suite:
    description: core, stress or all; or none, to build the image only.
    default: core
  shard:
    description: I/N, to fly one part of the suite.
    default: 1/1
  image:
    description: The image that an earlier job built, so that all shards fly one binary.
  artifact:
    description: The name under which the results are uploaded.
    default: cbfgate-results

outputs:
  image:
    description: The image's tag.
    value: ${{ steps.name.outputs.image }}

runs:
  using: composite
  steps:
    - name: Install cbfgate
      shell: bash
      run: sh "$GITHUB_ACTION_PATH/ci/action.sh" install
    - name: Name the image
      id: name
      shell: bash
      env:
        PX4_DIR: ${{ inputs.px4-dir }}
        PX4_REPO: ${{ inputs.px4-repo }}
        PX4_REF: ${{ inputs.px4-ref }}
        FILTER: ${{ inputs.filter }}
        CBFGATE_IMAGE: ${{ inputs.image }}
      run: sh "$GITHUB_ACTION_PATH/ci/action.sh" name
    - id: tools
      uses: actions/cache/restore@v5
      with:
        path: ${{ runner.temp }}/cbfgate-tools.tar.zst
        key: ${{ steps.name.outputs.tools }}
    # An older image is of use too: it carries the compiler cache.
    - id: cache
      uses: actions/cache/restore@v5
      with:
        path: ${{ runner.temp }}/cbfgate-image
        key: ${{ steps.name.outputs.image }}
        restore-keys: "cbfgate:"
        fail-on-cache-miss: ${{ inputs.image != '' }}
    - name: Load or build the image
      shell: bash
      env:
        PX4_DIR: ${{ inputs.px4-dir }}
        PX4_REPO: ${{ inputs.px4-repo }}
        PX4_REF: ${{ inputs.px4-ref }}
        FILTER: ${{ inputs.filter }}
        CBFGATE_IMAGE: ${{ inputs.image }}
        TAG: ${{ steps.name.outputs.image }}
      run: sh "$GITHUB_ACTION_PATH/ci/action.sh" image
    - if: steps.tools.outputs.cache-hit != 'true'
      uses: actions/cache/save@v5
      with:
        path: ${{ runner.temp }}/cbfgate-tools.tar.zst
        key: ${{ steps.name.outputs.tools }}
    - if: steps.cache.outputs.cache-hit != 'true'
      uses: actions/cache/save@v5
      with:
        path: ${{ runner.temp }}/cbfgate-image
        key: ${{ steps.name.outputs.image }}
    - name: Install the cross compiler
      if: inputs.board != '' && inputs.suite != 'none'
      shell: bash
      run: sudo apt-get update -q && sudo apt-get install -qy gcc-arm-none-eabi
    - name: Fly
      if: inputs.suite != 'none'
      shell: bash
      env:
        CBFGATE_IMAGE: ${{ steps.name.outputs.image }}
        SUITE: ${{ inputs.suite }}
        SHARD: ${{ inputs.shard }}
        PARAMS: ${{ inputs.params }}
        BASELINE: ${{ inputs.baseline }}
        BOARD: ${{ inputs.board }}
        FILTER: ${{ inputs.filter }}
        # The board's firmware is built outside the image.
        PX4_DIR: ${{ inputs.board && inputs.px4-dir }}
        PX4_REPO: ${{ inputs.board && inputs.px4-repo }}
        PX4_REF: ${{ inputs.board && inputs.px4-ref }}
      run: sh "$GITHUB_ACTION_PATH/ci/action.sh" fly
    - if: always() && inputs.suite != 'none'
      uses: actions/upload-artifact@v7
      with:
        name: ${{ inputs.artifact }}
        path: ${{ runner.temp }}/results

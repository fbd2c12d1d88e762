#!/bin/sh
# The steps of action.yml. Inputs arrive as variables, so that none is ever read as shell text.
set -eu
PATH=$RUNNER_TEMP/cbfgate/bin:$PATH
archive=$RUNNER_TEMP/cbfgate-image.tar
results=$RUNNER_TEMP/results

summarised() {
  code=0
  cbfgate "$@" --out "$results" || code=$?
  if [ -f "$results/summary.md" ]; then cat "$results/summary.md" >> "$GITHUB_STEP_SUMMARY"; fi
  return "$code"
}

case $1 in
  install)
    python3 -m venv "$RUNNER_TEMP/cbfgate"
    pip install --quiet "$(cd "$(dirname "$0")/.." && pwd)"
    ;;
  name)
    tag=${CBFGATE_IMAGE:-$(cbfgate image --name ${FILTER:+"--filter=$FILTER"})}
    echo "image=$tag" >> "$GITHUB_OUTPUT"
    ;;
  image)
    if [ -f "$archive" ]; then docker load --quiet --input "$archive"; fi
    if ! docker image inspect "$TAG" > /dev/null 2>&1; then
      cbfgate image ${FILTER:+"--filter=$FILTER"}
      docker save --output "$archive" "$TAG"
    fi
    ;;
  fly)
    summarised run --rig gazebo -n auto "--suite=$SUITE" "--shard=$SHARD" \
      ${PARAMS:+"--params=$PARAMS"} ${BASELINE:+"--baseline=$BASELINE"} \
      ${BOARD:+"--board=$BOARD"} ${FILTER:+"--filter=$FILTER"}
    ;;
  merge)
    shift
    summarised merge "$@"
    ;;
esac

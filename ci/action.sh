#!/bin/sh
# The steps of action.yml. Inputs arrive as variables, so that none is ever read as shell text.
set -eu
PATH=$RUNNER_TEMP/cbfgate/bin:$PATH
# Two caches: the toolchain is large and seldom changes, and what each commit adds to it is small.
tools_archive=$RUNNER_TEMP/cbfgate-tools.tar.zst
gate_folder=$RUNNER_TEMP/cbfgate-image
root=$(cd "$(dirname "$0")/.." && pwd)
results=$RUNNER_TEMP/results

summarised() {
  code=0
  cbfgate "$@" --out "$results" || code=$?
  if [ -f "$results/summary.md" ]; then cat "$results/summary.md" >> "$GITHUB_STEP_SUMMARY"; fi
  return "$code"
}

has_image() {
  docker image inspect "$1" > /dev/null 2>&1
}

# These stream. `docker save` and `docker load` would each put another whole copy on the disk.
save_tools() {
  container=$(docker create "$tools" true)
  { docker export "$container" && touch "$tools_archive.whole"; } | zstd -qf -T0 -o "$tools_archive.part"
  docker rm "$container" > /dev/null
  rm "$tools_archive.whole" # a pipe hides the failure of its first command, and this does not
  mv "$tools_archive.part" "$tools_archive"
}

load_tools() {
  zstd -qt "$tools_archive"
  zstd -dc "$tools_archive" | docker import - "$tools"
}

# All that docker/Dockerfile adds to the tools.
package='/opt/cbfgate/lib/python3*/site-packages/cbfgate'
added="/opt/px4-build /opt/cbfgate-cache/ccache /opt/cbfgate-version $package"

save_gate() {
  rm -rf "$gate_folder"
  mkdir "$gate_folder"
  docker run --rm --network none --user 0 "$TAG" sh -c "tar -cP $added" > "$gate_folder/added.tar"
  echo "$tools" > "$gate_folder/tools"
  echo "$TAG" > "$gate_folder/tag"
}

load_gate() {
  {
    printf 'FROM %s\nRUN rm -rf %s\nADD added.tar /\n' "$tools" "$added"
    grep -E '^(ENV|USER|CMD) ' "$root/docker/Dockerfile"
  } | docker build --quiet --network none --tag "$(cat "$gate_folder/tag")" --file - "$gate_folder"
}

case $1 in
  install)
    python3 -m venv "$RUNNER_TEMP/cbfgate"
    pip install --quiet --no-cache-dir --no-compile "$root"
    ;;
  name)
    tag=${CBFGATE_IMAGE:-$(cbfgate image --name ${FILTER:+"--filter=$FILTER"})}
    tools=$(cbfgate image --tools --name)
    printf 'image=%s\ntools=%s\n' "$tag" "$tools" >> "$GITHUB_OUTPUT"
    ;;
  image)
    tools=$(cbfgate image --tools --name)
    if ! has_image "$tools" && [ -f "$tools_archive" ]; then load_tools; fi
    cbfgate image --tools
    if [ ! -f "$tools_archive" ]; then save_tools; fi
    if ! has_image "$TAG" && grep -qsxF "$tools" "$gate_folder/tools"; then load_gate; fi
    if ! has_image "$TAG"; then cbfgate image ${FILTER:+"--filter=$FILTER"}; fi
    if ! grep -qsxF "$TAG" "$gate_folder/tag"; then save_gate; fi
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

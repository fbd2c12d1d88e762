#!/bin/sh
# Usage: build-firmware.sh TREE DESCRIPTION OUT
# Patches and builds TREE for SITL, and leaves in OUT all that the rigs need.
set -eu
tree=$1 description=$2 out=$3
build=$tree/build/px4_sitl_default

cbfgate patch "$tree" ${FILTER:+--filter "$FILTER"}
# Left to itself, the build would move the submodules to other commits, or stop to ask.
export GIT_SUBMODULES_ARE_EVIL=1 CCACHE_MAXSIZE=1G
cmake -S "$tree" -B "$build" -G Ninja -DCONFIG=px4_sitl_default -DPYTHON_EXECUTABLE="$(command -v python3)"
cmake --build "$build"

for message in cbf_debug tof_obstacles_chunk; do
  if ! ls "$build"/mavlink/*/"mavlink_msg_$message.h" >/dev/null 2>&1; then
    echo "this firmware's mavlink submodule does not define the message $message" >&2
    exit 1
  fi
done
if [ ! -e "$build/bin/px4-gz_bridge" ]; then
  echo "this firmware was built without its Gazebo bridge; it must accept gz-transport13" >&2
  exit 1
fi

mkdir -p "$out"
cp -a "$build/bin" "$build/etc" "$build/mavlink" "$build/parameters.json" "$out"
strip --strip-debug "$out/bin/px4"
cp "$description" "$out/firmware.json"

#!/bin/sh
# Usage: prepare-source.sh TREE DESCRIPTION
# Clones PX4_REPO at PX4_REF into TREE, unless TREE already holds a copy of a working tree.
set -eu
tree=$1 description=$2
cd "$tree"

field() { python3 -c 'import json, sys; print(json.load(open(sys.argv[1]))[sys.argv[2]])' "$description" "$1"; }
empty_repository() {
  git init -q "$1"
  git -C "$1" -c user.name=cbfgate -c user.email=cbfgate@localhost commit -q --allow-empty -m copy
}

if [ -e CMakeLists.txt ]; then
  # The copy comes without history, but PX4's build asks git for the version of each repository.
  empty_repository .
  git tag "$(field version)"
  git config -f .gitmodules --get-regexp '\.path$' | while read -r _ path; do
    case $path in platforms/nuttx/*) continue ;; esac  # its tags would be asked for too
    if [ -d "$path" ]; then empty_repository "$path"; fi
  done
  exit
fi

# Some of the forks' submodules have ssh addresses, and an image has no key.
fetching() { git -c url.https://github.com/.insteadOf=git@github.com: "$@"; }
fetching clone -q --filter=blob:none --no-checkout -- "$PX4_REPO" .
fetching fetch -q origin "$PX4_REF"
fetching checkout -q --detach FETCH_HEAD
# Only those that SITL uses, at their pinned commits.
fetching submodule update -q --init --recursive --jobs 4 -- src Tools/simulation
# A fork need not carry PX4's release tags, and the build refuses any other kind of version.
git describe --tags --match 'v[0-9]*' >/dev/null 2>&1 || git tag v0.0.0
python3 -m cbfgate.firmware.source . "${FILTER:-}" > "$description"

#!/bin/sh
# Usage: check-install.sh [wheel|git]
# Installs cbfgate as a user would, away from the checkout, and flies from there.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset CBFGATE_PX4 PX4_DIR PX4_REPO PX4_REF PYTHONPATH
"${PYTHON:-python3}" -m venv env
PATH=$work/env/bin:$PATH

if [ "${1:-wheel}" = git ]; then
  pip install --quiet "git+file://$root"
else
  pip wheel --quiet --no-deps --wheel-dir dist "$root"
  pip install --quiet dist/*.whl
fi

cbfgate run -n auto -k "head_on or filter_off"
cbfgate image --name --filter hardened # reads every Docker and patch file
cp "$root/tests/scenarios/test_obstacles.py" test_mine.py
pytest -q test_mine.py

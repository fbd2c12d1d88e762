"""The step by which every rig moves time on."""

STEP_US = 4000
STEP_S = STEP_US / 1e6

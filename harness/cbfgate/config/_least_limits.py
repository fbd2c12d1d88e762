"""The least speed limits, in m/s, that may be advised or cleared."""

# PX4 documents 0.5 for both. But on the ground its trajectory sinks at 0.7 m/s, and with a descent
# limit under 0.54 it takes that for an emergency, and never takes off in an automatic mode.
LEAST_LIMITS = {"MPC_Z_VEL_MAX_UP": 0.5, "MPC_Z_VEL_MAX_DN": 0.6}

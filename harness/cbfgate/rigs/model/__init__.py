"""The model rig: a PX4-like autopilot around the compiled filter."""

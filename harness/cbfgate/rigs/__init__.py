"""What a scenario flies on: an autopilot, a world and a camera."""

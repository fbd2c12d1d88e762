"""Real PX4 SITL as an autopilot: its process, its sensors and its link."""

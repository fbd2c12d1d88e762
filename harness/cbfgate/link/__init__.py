"""MAVLink: the fork's two messages, and the relay between MAVSDK and an autopilot."""

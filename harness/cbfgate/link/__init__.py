"""MAVLink: the authors' two messages, and the relay between MAVSDK and an autopilot."""

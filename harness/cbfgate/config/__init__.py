"""Settings, options and PX4 parameters."""

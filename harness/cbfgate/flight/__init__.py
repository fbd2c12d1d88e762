"""The step loop of one flight, and its recorder."""

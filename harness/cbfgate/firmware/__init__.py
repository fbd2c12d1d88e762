"""A PX4 checkout: patching it, and telling which source a build came from."""

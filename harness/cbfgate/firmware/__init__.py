"""From a PX4 checkout to a SITL build: source, patch, toolchain and compilation."""

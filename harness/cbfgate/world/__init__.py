"""Frames, SDF files as solids, and true distance."""

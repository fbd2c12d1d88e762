"""Depth sensor, sparsifier, faults and the chunk sender."""

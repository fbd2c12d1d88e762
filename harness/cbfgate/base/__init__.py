"""Errors, files, processes, arrays and shipped assets."""

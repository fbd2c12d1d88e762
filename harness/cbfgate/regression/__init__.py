"""Baselines, and what has got worse since one."""

"""Falsification and tuning: campaigns of many quick flights."""

"""Flies scenarios, through pytest or one by one, into a run's folder."""

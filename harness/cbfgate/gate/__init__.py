"""Launches a run where it can fly, has its board judged, and judges stored runs again."""

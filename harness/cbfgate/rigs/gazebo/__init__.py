"""Gazebo Harmonic as a simulator."""

"""Real PX4 SITL in Gazebo Harmonic."""

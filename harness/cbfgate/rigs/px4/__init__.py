"""Real PX4 SITL: its build, its process and the lockstep rig."""

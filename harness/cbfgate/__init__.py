"""Tells whether PX4 firmware with the CBF safety filter is safe to flash."""

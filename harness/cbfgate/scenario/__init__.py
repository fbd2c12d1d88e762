"""What a scenario's author touches: the drone, pilots and a flown stretch."""

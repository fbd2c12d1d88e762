"""The distances from which an aircraft's clearance and a filter's margin are worked out."""

AIR_M = 0.2  # between the aircraft's farthest point and an obstacle
TRACKING_M = 0.1  # by which a filter's margin must exceed the clearance

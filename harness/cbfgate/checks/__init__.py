"""Pure functions from a flight record to results with a signed margin."""

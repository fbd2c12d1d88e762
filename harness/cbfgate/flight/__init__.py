"""The MAVSDK vehicle, missions and the flight record."""

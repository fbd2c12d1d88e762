"""The gate in Docker: building its image, and running cbfgate in it."""

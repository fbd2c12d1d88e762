"""What cbfgate knows of each safety filter: one object for each."""

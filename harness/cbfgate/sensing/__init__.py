"""The obstacle feed: sparsifier, faults and the chunk sender."""

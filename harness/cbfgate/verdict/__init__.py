"""A run's verdict, baselines, comparison and merging."""

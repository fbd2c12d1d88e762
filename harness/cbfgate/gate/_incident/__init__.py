"""A logged flight as a scenario: what the log holds, the scene, the files, and the comparison."""

"""The verdict of a run, and its forms: JSON, JUnit, Markdown and terminal."""

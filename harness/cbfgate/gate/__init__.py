"""A whole run: launch it, write its folder, judge it again, verify it."""

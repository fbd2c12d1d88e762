"""A team's own programs, stepped on simulated time. docs/own-programs.md has the protocol."""

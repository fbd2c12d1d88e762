"""The flight as plain data, its file, and ULogs."""

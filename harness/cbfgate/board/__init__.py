"""The filter on a flight controller: the firmware's own ELF, run in an emulator."""

"""Whether a run clears a tree, a file or an aircraft for flashing."""

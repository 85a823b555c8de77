"""Files of which each rank reads a part, so that none holds the whole mesh."""

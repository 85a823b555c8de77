"""Internal: which pieces make up the system of each method."""

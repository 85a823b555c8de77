"""Internal: Nastran's bulk data."""

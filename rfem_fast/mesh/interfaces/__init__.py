"""Where bodies meet: the overlap of two sides, and a mesh that is parted along facets."""

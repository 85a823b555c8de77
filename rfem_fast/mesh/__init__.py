"""Internal: topology, generators, named regions, refinement and point location."""

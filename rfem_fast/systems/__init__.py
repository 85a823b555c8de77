"""Internal: each equation's `DiscreteSystem`, which is imported when it is first needed."""

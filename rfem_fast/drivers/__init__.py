"""Internal: steady, nonlinear, transient and modal solves of any `DiscreteSystem`."""

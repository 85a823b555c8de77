"""Internal: the error estimator, adaptivity, conditioning and convergence studies."""

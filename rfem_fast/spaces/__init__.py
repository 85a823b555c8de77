"""Internal: reference elements, quadrature, conforming and broken spaces, functions."""

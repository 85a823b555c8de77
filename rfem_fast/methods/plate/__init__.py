"""R-FEM for plates: polynomials on each triangle, recovered into the C¹ space."""

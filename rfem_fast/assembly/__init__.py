"""Internal: the element and facet loops, and the pass from COO triplets to CSR."""

"""Maps that act cell by cell: with one table for all cells, or with a block for each."""

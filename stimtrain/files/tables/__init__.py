"""From a file of any format to rows of cells, or to arrays."""

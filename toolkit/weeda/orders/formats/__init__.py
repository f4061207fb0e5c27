"""Each kind of file, or a data frame, as sheets of cells. Nothing here knows what an order is."""

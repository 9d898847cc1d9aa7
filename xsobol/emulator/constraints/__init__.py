"""History matching: the input sets that observations do not rule out."""

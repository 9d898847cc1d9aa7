"""From the outputs of a design to the means and covariances of its runs, in one pass."""

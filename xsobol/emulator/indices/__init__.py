"""From a fit to shares of the output's variance, with intervals."""

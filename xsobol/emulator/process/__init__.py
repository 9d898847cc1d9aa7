"""The Gaussian process: its kernels, how they are chosen, and its fit to any cell."""

"""The lazy reduction that every measure shares, and the labels of its result."""

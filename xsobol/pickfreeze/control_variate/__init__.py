"""The estimator that takes a fitted surrogate's error out of the plain one."""

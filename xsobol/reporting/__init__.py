"""A result as a page, in words, or as a file."""

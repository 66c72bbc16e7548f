"""The optimizer that all methods share, and a folder for each family of them."""

"""The optimizer that every method extends, and the parts of it that have a job of their own."""

"""The pairwise family: a step ends by averaging with one peer, and leaves nothing in flight."""

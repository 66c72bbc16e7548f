"""The pairwise family: a rank steps, and then averages with one neighbour or with all ranks."""

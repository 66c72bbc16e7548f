"""Complete training scripts, each of one file, to copy and change."""

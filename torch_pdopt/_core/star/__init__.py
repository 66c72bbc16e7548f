"""The star family: in each step one rank reports to rank 0, which answers everyone."""

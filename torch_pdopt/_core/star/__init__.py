"""The star family: in each step one agent reports to rank 0, which answers everyone."""

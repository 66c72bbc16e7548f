"""The overlapped family: a step posts its exchange, and the next step finishes it."""

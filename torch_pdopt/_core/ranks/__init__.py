"""What concerns all the ranks at once, outside a step."""

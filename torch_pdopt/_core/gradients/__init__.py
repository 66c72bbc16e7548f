"""The work on gradients before a rule sees them."""

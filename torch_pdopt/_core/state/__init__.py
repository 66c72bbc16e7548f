"""An optimizer's state: how it is laid out, kept true to the parameters, and saved."""

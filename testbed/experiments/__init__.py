"""Things done with a `Lab`."""

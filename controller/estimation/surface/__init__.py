"""The surface's own properties: what its states reflect, and how fast its elements settle."""

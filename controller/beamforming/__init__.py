"""The surface's phases."""

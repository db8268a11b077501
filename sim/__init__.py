"""A world that stands in for the lab. Use it through a bench file; nothing here is public."""

__all__: list[str] = []

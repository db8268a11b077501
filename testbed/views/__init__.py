"""The page that shows a run: written to a file by `report`, and served live by `monitor`."""

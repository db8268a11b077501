"""The application: bench file, radios, the loop, records, studies and the command line."""

__all__: list[str] = []

"""The modem's inner loops. Importing a module compiles or loads it, so callers import late."""

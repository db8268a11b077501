"""Analysers, power meters and signal generators, in place of the radios of a plain link."""

"""Virtual SCPI instruments in the simulated room: analysers, a power meter and a signal generator."""

"""Following a channel in time: its prediction, its Doppler spectrum and its coherence time."""

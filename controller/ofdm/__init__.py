"""OFDM waveforms and their receivers."""

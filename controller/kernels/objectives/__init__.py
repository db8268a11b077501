"""One search for every objective but the decoding relay at equal powers, which has its own in `kernels.search`."""

"""Virtual PlutoSDRs behind libiio's network protocol."""

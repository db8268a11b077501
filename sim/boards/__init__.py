"""Virtual RIS boards, and the serial line to them."""

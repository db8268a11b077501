"""Opening radios and boards, real or virtual."""

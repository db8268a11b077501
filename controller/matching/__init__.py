"""Which second-hop subcarrier carries each first-hop subcarrier."""

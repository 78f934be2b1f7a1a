"""A PyPSA-Eur network, with N-1 security in place of its derated lines."""

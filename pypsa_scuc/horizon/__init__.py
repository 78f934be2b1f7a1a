"""A long horizon in pieces: chunks that nothing couples, or rolling windows."""

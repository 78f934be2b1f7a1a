"""Large LPs, solved on a part of their columns."""

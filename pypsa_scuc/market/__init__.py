"""A zonal market and its redispatch. Each is a secure run on a restated copy of the network."""

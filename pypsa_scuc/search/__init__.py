"""The one loop that every method plugs into, and the record of what it has proved."""

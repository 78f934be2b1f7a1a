"""Each separator screens a point of the master, and adds rows that cut it off."""

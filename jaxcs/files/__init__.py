"""Files as people have them, in and out. Where a file can be read in two ways, the reader stops and says so."""

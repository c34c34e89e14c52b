"""Each kind of file -> a table of untouched cells."""

"""Which files a source names, and which row of a table each belongs to."""

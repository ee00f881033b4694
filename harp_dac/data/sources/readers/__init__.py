"""One reader for each kind of list, table or archive. A reader yields rows, and decides nothing."""

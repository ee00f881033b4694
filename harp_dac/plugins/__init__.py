"""The registries of parts, and the import of the users' code that fills them."""

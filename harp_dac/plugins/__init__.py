"""The registries of parts, and the import of users' code."""

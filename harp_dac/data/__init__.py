"""Finding, reading and making audio."""

"""MUSHRA listening tests (ITU-R BS.1534), run in webMUSHRA."""

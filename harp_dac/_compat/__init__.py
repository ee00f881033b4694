"""All that is kept only for programs written against earlier releases.

`table.toml` gives the present home of each released name, and `hook` serves it. The other modules
hold the released definitions that have no present home, and are loaded on demand.
"""

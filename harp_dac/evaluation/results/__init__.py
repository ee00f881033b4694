"""Score and cache each file, and make each domain's means, differences and excerpts."""

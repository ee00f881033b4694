"""A recording's codes, which `tokens` defines, and the files that hold them."""

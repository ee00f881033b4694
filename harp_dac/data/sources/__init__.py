"""A source becomes one table of rows, each with its labels and its split.

`readers` turn one file into rows, and `folders` finds those files. `collection` joins the rows and
records the splits that they state. `splits` decides the rest, and `items` and `tables` hand the
rows on to commands and to the user.
"""

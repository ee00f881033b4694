"""Show the results of `evaluate`, `analyze` and `listen` as tables and as a page.

`schema` describes the result files. `answer`, `differences` and `tables` make tables of them, which
`formats` and `latex` write. `plots` draws the figures, and `page` joins everything in one offline
HTML file.
"""

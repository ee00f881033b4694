"""Show the results of `evaluate`, `analyze` and `listen` as tables and as a page.

`schema` describes the result files, `answer` and `tables` make tables of them, `formats` writes a
table as text, Markdown or LaTeX, `plots` draws the figures, and `page` joins everything in one
offline HTML file.
"""

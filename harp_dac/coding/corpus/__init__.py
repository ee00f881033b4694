"""The work of the commands `encode` and `decode`.

`jobs` makes a task of each file, `workers` spreads them over devices, and `tasks` does each.
`origins` records which input each output was made from.
"""

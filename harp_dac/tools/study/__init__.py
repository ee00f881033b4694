"""The study behind `recipes/study.py`: it trains several recipes alike, and compares them.

`design` says which runs there are, `runner` trains them and `measure` scores them.
`tables` and `figure` present the results.
"""

"""Audio for training and evaluation.

`sources` lists a collection, `audio` decodes each file, and `loader` draws excerpts with the two.
`transforms` registers audiotools' transforms, and `synthetic` makes audio for the demo and tests.
"""

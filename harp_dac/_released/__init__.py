"""This package holds the code that is kept only for programs written against earlier releases.

There is one module for each package that has such code. For example, `_released/data.py` serves the
modules of `harp_dac.data`. They are loaded only on demand: when `harp_dac._moved` looks for an old
name, or an old run resumes.
"""

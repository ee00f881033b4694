"""HARP as one call around a user's own codec. Start at `harp.Harp`.

`models` recognises the codec. Its stages are run by `dac_stages` if the codec is a DAC, and
otherwise by `other_stages`.
"""

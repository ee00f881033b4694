"""HARP as one call around a user's own codec. Start at `harp.Harp`.

`models` recognises the codec. Its stages are run by `dac_stages` if the codec is a DAC, and
otherwise by `other_stages`. `own_forward` and `adapter_check` refuse a codec that would train as
another than it is. `processes` follows `DistributedDataParallel`.
"""

"""A trained model as a codec.

`weights` finds and loads the model, `codec` runs it, and `tokenizer` adds sample rates, levels and
channels. `streaming` codes a signal as it arrives. `formats` holds the codes and their files.
`corpus` codes whole collections.
"""

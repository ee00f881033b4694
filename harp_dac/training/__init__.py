"""The trainer: one `step`, the loop around it, and what keeps a long `run` safe.

Read `session.train` first, then `loop.Loop.run` and `step.update.train_step`. A *run* is one
training from its first step to its last, over any number of resumes. The *generator* is the codec
itself.
"""

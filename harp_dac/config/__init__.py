"""The trainer's configuration: argbind's keys, scopes and files, checked strictly.

Start at `resolve.load_config`, which turns a command line into a `Config`. The keys are declared
in `sections`.
"""

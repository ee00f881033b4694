"""The `convert` command, called in this process."""

from harp_dac import convert


def run(*words):
    convert.main([str(word) for word in words])

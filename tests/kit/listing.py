"""Short ways to read a source, and to see its splits."""

from harp_dac.data.sources import splits
from harp_dac.data.sources.listing import read_collection
from harp_dac.data.sources.readers.roles import Split
from harp_dac.data.sources.readers.rows import Reading


def read(source, **columns):
    return read_collection(str(source), Reading(columns=columns))


def files_of(source, **columns):
    return read(source, **columns).files


def labels_of(source, *names, **columns):
    return [tuple(map(row.labels.get, names)) for row in files_of(source, **columns).rows()]


def divided(source):
    collection = read(source)
    splits.divide(collection)
    splits.keep_apart([collection], [])
    return collection


def split_of(source):
    """The names of the training rows, and of the validation rows."""
    collection = divided(source)
    return [list(collection.part(split)) for split in (Split.TRAIN, Split.VAL)]


def notes_of(source):
    collection = divided(source)
    return " ".join([*collection.describe(), *collection.remarks])

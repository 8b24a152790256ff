"""The model file: plain netCDF, with a JSON manifest that says how its arrays make up a model."""

from tlmtl.storage.arguments import TRANSFORMER_KINDS
from tlmtl.storage.atomic import replacing
from tlmtl.storage.codec import Kind, UnstorableError, pack, unpack
from tlmtl.storage.kinds import KINDS
from tlmtl.storage.netcdf import FORMAT_VERSION, ModelFileError, damaged, read, write
from tlmtl.storage.overview import overview

__all__ = [
    "FORMAT_VERSION",
    "KINDS",
    "TRANSFORMER_KINDS",
    "Kind",
    "ModelFileError",
    "UnstorableError",
    "damaged",
    "overview",
    "pack",
    "read",
    "replacing",
    "unpack",
    "write",
]

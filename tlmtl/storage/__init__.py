"""The model file: plain netCDF, with a JSON manifest that says how its arrays make up a model."""

from tlmtl.storage.arguments import TRANSFORMER_KINDS
from tlmtl.storage.atomic import replacing
from tlmtl.storage.codec import UnstorableError, pack, unpack
from tlmtl.storage.kinds import KINDS
from tlmtl.storage.models import from_dataset, to_dataset
from tlmtl.storage.netcdf import FORMAT_VERSION, ModelFileError, damaged, read, write
from tlmtl.storage.schema import Fitted

__all__ = [
    "FORMAT_VERSION",
    "KINDS",
    "TRANSFORMER_KINDS",
    "Fitted",
    "ModelFileError",
    "UnstorableError",
    "damaged",
    "from_dataset",
    "pack",
    "read",
    "replacing",
    "to_dataset",
    "unpack",
    "write",
]

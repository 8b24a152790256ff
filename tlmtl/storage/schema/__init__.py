"""The current format: what a file holds, under which names, and along which dimensions.

The keywords of each `Part` are the names in the file, and must not change once released. A class may be renamed
freely, and so may its field: `.of("field")` then says where the value is held.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from tlmtl.core.function import CPFunction
from tlmtl.data.schema import Schema
from tlmtl.posterior.posterior import Posterior
from tlmtl.posterior.summary import Alignment
from tlmtl.storage.fields import Optional, Part, Value
from tlmtl.storage.schema.data import DATA
from tlmtl.storage.schema.function import FUNCTION
from tlmtl.storage.schema.posterior import ALIGNMENT, POSTERIOR


class Fitted(NamedTuple):
    """All that a file keeps of an estimator."""

    estimator: str  # the name of its class
    parameters: dict[str, Any]
    attributes: dict[str, Any]  # the public ones
    schema: Schema
    function: CPFunction
    posterior: Posterior | None = None
    alignment: Alignment | None = None
    best_estimator: Fitted | None = None


_COMMON: dict[str, Any] = {
    "estimator": Value(str),
    "parameters": Value(dict),
    "attributes": Value(dict),
    "data": DATA.of("schema"),
    "function": FUNCTION,
}
MODEL = Part(
    Fitted,
    **_COMMON,
    posterior=Optional(POSTERIOR),
    alignment=Optional(ALIGNMENT),
    best_estimator=Optional(Part(Fitted, nested=True, **_COMMON)),  # a search's refit, which may share its arrays
)

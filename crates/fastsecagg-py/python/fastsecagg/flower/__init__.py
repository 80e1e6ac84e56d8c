"""FastSecAgg inside Flower, carried by Flower's own messages. Needs ``fastsecagg[flower]``."""

try:
    import flwr  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "fastsecagg.flower needs Flower; install fastsecagg[flower]"
    ) from error

from ._mod import FastSecAggMod, fastsecagg_mod
from ._workflow import FastSecAggWorkflow

__all__ = ["FastSecAggMod", "FastSecAggWorkflow", "fastsecagg_mod"]

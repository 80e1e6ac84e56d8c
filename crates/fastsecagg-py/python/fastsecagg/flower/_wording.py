"""Flower's names for the settings that the Rust libraries mention."""

from .. import _native
from .._wording import keyword
from ..errors import FastSecAggError

_NAMES = {
    "bits": "`quantization_range`",
    "clients": "the strategy's `min_train_nodes` (`min_fit_clients` in the legacy API)",
    "context": "global model",
    "join_timeout": "`timeout`",
    "length": "global model",
    "name": "node id",
    "range": "`clipping_range`",
    "round_timeout": "`timeout`",
    "server_key": "no server key",
    "weight": "number of examples",
}
_OF_THE_MOD = ("clip", "identity", "max_dropouts", "min_clients", "min_privacy")


def _flower_name(setting: str, value: str | None) -> str:
    if setting in _OF_THE_MOD:
        return f"the mod's {keyword(setting, value)}"
    return _NAMES.get(setting) or keyword(setting, value)


def in_flower(message: str) -> str:
    """Takes a library's message, or a node's reason, which spells settings as flags."""
    return _native.reword(_native.from_flags(message), _flower_name)


def reword(error: FastSecAggError) -> None:
    if error._neutral_message is not None:
        error.args = (in_flower(error._neutral_message),)

"""The checkpoint format: a flat dict of tensors, so that it loads with `weights_only=True`.

`format_version` is a number, `settings` and `scalars` are UTF-8 JSON as bytes, and every other
entry is a tensor of the state. A change of layout raises the version, adds a migration to
`unpack` and adds a fixture under tests/checkpoints.
"""

import json
from typing import Any

import torch
from torch import Tensor

FORMAT_VERSION = 1
_HEADER = ("format_version", "settings", "scalars")

State = dict[str, Any]


def pack(settings: dict[str, Any], state: State) -> dict[str, Tensor]:
    """Return the entries that record `state`."""
    tensors = {name: value.clone() for name, value in state.items() if isinstance(value, Tensor)}
    scalars = {name: value for name, value in state.items() if name not in tensors}
    return {
        "format_version": torch.tensor(FORMAT_VERSION, device="cpu"),
        "settings": _encode(settings),
        "scalars": _encode({"values": scalars, "tensors": sorted(tensors)}),
        **tensors,
    }


def unpack(settings: dict[str, Any], entries: dict[str, Tensor]) -> State:
    """Return the state in `entries`, or raise if they do not suit these `settings`."""
    _require(entries, _HEADER)
    version = int(entries["format_version"])
    if version != FORMAT_VERSION:
        raise ValueError(
            f"the checkpoint has format_version {version} and this release reads up to "
            f"{FORMAT_VERSION}; upgrade torchstrat"
        )
    saved = _decode(entries["settings"])
    for name, value in settings.items():
        if saved.get(name) != value:
            raise ValueError(
                f"the checkpoint was saved with {name}={saved.get(name)!r}, but this estimator "
                f"has {name}={value!r}; build it with the same arguments"
            )
    scalars = _decode(entries["scalars"])
    _require(entries, scalars["tensors"])
    return scalars["values"] | {name: entries[name].clone() for name in scalars["tensors"]}


def unknown_entries(entries: dict[str, Tensor], state: State) -> list[str]:
    """Return the names in `entries` that are not part of the checkpoint of `state`."""
    return [name for name in entries if name not in state and name not in _HEADER]


def _require(entries: dict[str, Tensor], names: Any) -> None:
    missing = [name for name in names if name not in entries]
    if missing:
        raise ValueError(f"the checkpoint is not a whole torchstrat state: it lacks {missing}")


def _encode(record: dict[str, Any]) -> Tensor:
    text = json.dumps(record, sort_keys=True)
    return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")


def _decode(data: Tensor) -> dict[str, Any]:
    return json.loads(bytes(data.tolist()))

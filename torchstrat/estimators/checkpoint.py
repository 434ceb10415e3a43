"""The checkpoint format: a flat dict of tensors, so that it loads with `weights_only=True`.

`format_version` is a number, `settings` and `scalars` are UTF-8 JSON as bytes, and every other
entry is a tensor of the state. A change of layout raises the version and adds a fixture under
tests/checkpoints. Versions 2, 3 and 5 only added fields, whose defaults are right for older ones.
Version 4 has `unreached` in place of the flag `unsettled`.
"""

import json
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchstrat.estimators.state import Descent, Pool, SobolState, State, Trend, fields_of
from torchstrat.sampling.mixture import Mixture
from torchstrat.sampling.transform import ChangeOfVariables

S = TypeVar("S", bound=State)

FORMAT_VERSION = 5
_HEADER = ("format_version", "settings", "scalars")
_RECORDS = {"pool": Pool, "move": Descent, "turn": Descent, "mixture": Mixture, "trend": Trend}


def pack(settings: dict[str, Any], state: State) -> dict[str, Tensor]:
    """Return the entries that record `state`."""
    flat = _flattened(state)
    tensors = {name: value.clone() for name, value in flat.items() if isinstance(value, Tensor)}
    scalars = {name: value for name, value in flat.items() if name not in tensors}
    return {
        "format_version": torch.tensor(FORMAT_VERSION, device="cpu"),
        "settings": _encode(settings),
        "scalars": _encode({"values": scalars, "tensors": sorted(tensors)}),
        **tensors,
    }


def unpack(kind: type[S], settings: dict[str, Any], entries: dict[str, Tensor]) -> S:
    """Return the state in `entries`, or raise if they do not suit these `settings`."""
    _require(entries, _HEADER)
    version = int(entries["format_version"])
    if not 1 <= version <= FORMAT_VERSION:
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
    flat = scalars["values"] | {name: entries[name].clone() for name in scalars["tensors"]}
    if flat.pop("unsettled", False):
        flat["unreached"] = torch.tensor(torch.inf, dtype=torch.float64, device="cpu")
    fields: dict[str, Any] = {}
    for name, value in flat.items():
        record, _, field = name.rpartition(".")
        (fields.setdefault(record, {}) if record else fields)[field] = value
    fields = {k: _RECORDS[k](**v) if k in _RECORDS else v for k, v in fields.items()}
    if kind is SobolState:
        own = [x for x in ChangeOfVariables._fields if x in fields and not hasattr(State, x)]
        fields["change"] = ChangeOfVariables(**{name: fields.pop(name) for name in own})
    return kind(**fields)


def unknown_entries(entries: dict[str, Tensor], state: State) -> list[str]:
    """Return the names in `entries` that are not part of the checkpoint of `state`."""
    known = _flattened(state)
    return [name for name in entries if name not in known and name not in _HEADER]


def _flattened(record: Any, prefix: str = "") -> dict[str, Any]:
    fields = fields_of(record)
    if fields is None:
        return {} if record is None else {prefix[:-1]: record}
    # The fields of a change of variables are keys of the state itself.
    parts = (_flattened(v, "" if k == "change" else f"{prefix}{k}.") for k, v in fields.items())
    return {name: value for part in parts for name, value in part.items()}


def _require(entries: dict[str, Tensor], names: Any) -> None:
    missing = [name for name in names if name not in entries]
    if missing:
        raise ValueError(f"the checkpoint is not a whole torchstrat state: it lacks {missing}")


def _encode(record: dict[str, Any]) -> Tensor:
    text = json.dumps(record, sort_keys=True)
    return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")


def _decode(data: Tensor) -> dict[str, Any]:
    return json.loads(bytes(data.tolist()))

"""Independently scrambled Sobol sequences, generated on the device.

They use Joe and Kuo's (2008) direction numbers, Matoušek's (1998) linear scramble, and a digital
shift.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torchstrat.runtime.devices import send
from torchstrat.sampling.normals import Stream, bits_to_normals, integer_dtype

MAX_DIM = SobolEngine.MAXDIM
BITS = SobolEngine.MAXBIT
MAX_LENGTH = 2**BITS
_CPU_TABLE, _DEVICE_TABLE = 128, 1024  # points; on the CPU, few enough to stay in cache
_TABLE_NUMBERS = 2**22
_DIGITS = 2**52 - 2
_THREE = 0x4008_0000_0000_0001  # the float just above 3


class Sobol:
    """`replicates` Sobol sequences, each with its own linear scramble and digital shift.

    Point i is the shift XOR the columns picked by the bits of i. The low bits come from a
    table, so an aligned block costs one XOR a number.
    """

    def __init__(
        self,
        stream: Stream,
        replicates: int,
        dim: int,
        length: int,
        device: torch.device,
        dtype: torch.dtype,
        interlaced: bool = False,
        joined: bool = False,
    ) -> None:
        """`stream` is on the CPU, so that every device gets the same sequences.
        Only the first `length` points, a power of two, can be drawn.

        If `joined`, the replicates are consecutive blocks of one sequence. Their mean then errs
        less than their spread says."""
        self.replicates, self.dim, self.length = replicates, dim, length
        self.device, self.dtype, self.joined = device, dtype, joined
        width = 2 * dim if interlaced else dim
        digits = max(length.bit_length() - 1, 1)
        if joined:
            shift, columns = _blocks(stream, replicates, width, digits)
        else:
            shift = stream.bits(replicates, 1, width)
            columns = _scrambled_columns(stream, replicates, width, digits)
        if interlaced:
            shift, columns = _interlace(shift), _interlace(columns)
        if dtype == torch.float32:
            shift, columns = shift >> 32, columns >> 32
        else:
            # The digits go straight into the mantissa of a float in (2, 4), which saves a
            # conversion. Its last bit stays set, so that no point reaches an end.
            shift, columns = ((shift >> 12) & _DIGITS) ^ _THREE, (columns >> 12) & _DIGITS
        first, self._columns = (x.to(integer_dtype(dtype)).numpy() for x in (shift, columns))
        rows = _CPU_TABLE if device.type == "cpu" else _DEVICE_TABLE
        bits = min(length, rows, max(_TABLE_NUMBERS // first.size, 1)).bit_length() - 1
        # The host works out two small factors, so that a device gets no large upload.
        low = _span(first, self._columns[:, : bits // 2])
        high = _span(0 * first, self._columns[:, bits // 2 : bits])
        self._table = _shifted(send(torch.from_numpy(low), device), high)

    def normals(
        self, replicates: slice, start: int, size: int, shifts: Tensor | None = None
    ) -> Tensor:
        """Return points `start` to `start + size` as `(replicates, size, dim)` normals.

        `size` is a power of two that divides `start`. With random int64 `shifts` `(copies, dim)` on
        the host, one replicate gives so many copies, whose errors are independent.
        """
        table, columns = self._table[replicates, :size], self._columns[replicates]
        # One offset for each copy of the table. They are few, and NumPy's small ops are cheaper.
        offsets = np.zeros_like(columns[:, :1])
        for bit in (bit for bit in range(start.bit_length()) if start >> bit & 1):
            offsets = offsets ^ columns[:, bit, None]
        higher = slice(table.shape[1].bit_length() - 1, size.bit_length() - 1)
        offsets = _span(offsets, columns[:, higher])
        if shifts is not None:
            digits = shifts >> 32 if self.dtype == torch.float32 else shifts & _DIGITS
            offsets = offsets ^ digits.numpy().astype(offsets.dtype)[:, None]
        bits = _shifted(table, offsets)
        if self.dtype == torch.float64:
            return bits.view(self.dtype).sub_(3).erfinv_().mul_(math.sqrt(2))
        return bits_to_normals(bits, bits.view(self.dtype))


def _span(first: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return `first` `(replicates, 1, dim)` XOR each subset of the `columns`, in binary order."""
    for column in columns.swapaxes(0, 1):
        first = np.concatenate([first, first ^ column[:, None]], 1)
    return first


def _shifted(table: Tensor, offsets: np.ndarray) -> Tensor:
    """Return a copy of the `table` `(replicates, points, dim)` for each offset, end to end."""
    placed = send(torch.from_numpy(offsets), table.device)
    return (table[:, None] ^ placed[:, :, None]).flatten(1, 2)


@lru_cache(maxsize=8)
def _direction_numbers(dim: int) -> Tensor:
    """Joe and Kuo's direction numbers as torch ships them, `(BITS, dim)`."""
    with torch.device("cpu"):
        return SobolEngine(dim).sobolstate.T.contiguous()


def _scrambled_columns(stream: Stream, replicates: int, dim: int, count: int) -> Tensor:
    """Multiply the first `count` columns by random unit lower-triangular bit matrices.

    The scramble fills all 64 digits. Later columns never change earlier ones, so a sequence
    can be rebuilt longer.
    """
    numbers = _direction_numbers(dim)[:count].numpy()
    columns = torch.zeros(replicates, count, dim, dtype=torch.int64, device="cpu").numpy()
    for digit in range(count):
        below = stream.bits(replicates, 1, dim).numpy() & ((1 << (63 - digit)) - 1)
        image = below | (-(1 << 63) if digit == 0 else 1 << (63 - digit))
        columns[:, digit:] ^= image * ((numbers[digit:] >> (BITS - 1 - digit)) & 1)
    return torch.from_numpy(columns)


def _blocks(stream: Stream, count: int, dim: int, digits: int) -> tuple[Tensor, Tensor]:
    """Return the shifts and the columns of the first `count` blocks of one sequence."""
    shifts = stream.bits(1, 1, dim)
    columns = _scrambled_columns(stream, 1, dim, digits + (count - 1).bit_length())
    for column in columns[0, digits:]:
        shifts = torch.cat([shifts, shifts ^ column])
    return shifts[:count], columns[:, :digits].repeat(count, 1, 1)


def _interlace(words: Tensor) -> Tensor:
    """Weave the leading 32 digits of each pair of coordinates into one, as Dick's nets do."""
    spread = (words >> 32) & 0xFFFFFFFF
    for step in (16, 8, 4, 2, 1):
        mask = sum(((1 << step) - 1) << start for start in range(0, 64, 2 * step))
        spread = (spread | (spread << step)) & mask
    return (spread[..., 0::2] << 1) | spread[..., 1::2]

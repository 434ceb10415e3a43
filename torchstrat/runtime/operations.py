"""What is known of torch's ops, by name. An op that is not listed here may jump."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch.overrides import handle_torch_function, has_torch_function

R = TypeVar("R")
Ps = ParamSpec("Ps")

_SMOOTH_OPS: set[Any] = set()
_ANY = torch.empty(0, device="cpu")  # torch looks for a watcher only on behalf of some tensor


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# They take only the layout of a tensor, or check that it is finite.
UNAFFECTED = _names("""
    size dim ndimension len numel nelement stride element_size is_floating_point is_complex
    is_contiguous repr str format result_type isfinite isnan isinf
""")
# They take the numbers of their first argument, and only the layout of the others.
OF_FIRST = _names("to type_as view_as expand_as reshape_as")

SMOOTH = OF_FIRST | _names("""
    get getitem setitem iter clone contiguous copy cpu cuda pin_memory double float type as_tensor
    view reshape flatten unflatten ravel squeeze unsqueeze expand broadcast_to broadcast_tensors
    repeat tile repeat_interleave permute transpose t swapaxes movedim moveaxis flip fliplr flipud
    roll narrow select unfold split chunk tensor_split unbind cat concat concatenate stack hstack
    vstack column_stack atleast_1d atleast_2d atleast_3d pad diag diagonal diag_embed tril triu
    index_select gather take take_along_dim scatter scatter_add index_add index_copy index_put
    masked_fill masked_select where fill zero embedding meshgrid
    add radd iadd sub rsub isub subtract mul rmul imul multiply div rdiv idiv divide truediv
    rtruediv itruediv true_divide neg negative pos pow rpow ipow square sqrt rsqrt reciprocal
    addcmul addcdiv lerp exp exp2 expm1 log log2 log10 log1p logaddexp logsumexp logcumsumexp xlogy
    sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh arctan erf erfc erfinv lgamma
    sigmoid logit special_ndtr special_ndtri special_log_ndtr special_erf special_erfc special_expit
    sum mean prod cumsum cumprod diff var std trapezoid trapz cumulative_trapezoid trace
    matmul rmatmul mm mv bmm dot inner outer einsum tensordot addmm addmv baddbmm linear bilinear
    conv1d conv2d avg_pool1d linalg_cholesky linalg_cholesky_ex linalg_solve linalg_inv
    linalg_solve_triangular linalg_matrix_exp softplus softmax log_softmax log_sigmoid gelu silu
    mish tanhshrink layer_norm group_norm rms_norm batch_norm dropout
""")
# They are continuous, but their derivatives are not.
KINKED = _names("""
    relu relu6 leaky_relu prelu elu selu celu hardtanh hardsigmoid hardswish softshrink softsign
    clamp clamp_min clamp_max clip abs absolute maximum minimum fmax fmin max min amax amin aminmax
    cummax cummin sort msort topk kthvalue median quantile norm linalg_norm linalg_vector_norm hypot
    max_pool1d grid_sample
""")


def smooth_op(function: Callable[Ps, R]) -> Callable[Ps, R]:
    """Declare that `function` is smooth in the numbers, though ops inside it are not.

    Whatever watches torch's ops then sees it as one op, just as it sees `torch.nn.functional`'s.
    """

    @wraps(function)
    def op(*args: Ps.args, **kwargs: Ps.kwargs) -> R:
        if torch.compiler.is_compiling() or not has_torch_function((_ANY,)):
            return function(*args, **kwargs)
        return handle_torch_function(op, (_ANY,), *args, **kwargs)

    _SMOOTH_OPS.add(op)
    return op


def is_smooth_op(function: Any) -> bool:
    """Say whether `function` was declared a `smooth_op`."""
    return function in _SMOOTH_OPS

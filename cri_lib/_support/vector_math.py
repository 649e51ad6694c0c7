"""Fast exp and log functions for compiled loops, and numba's options.

numba calls the C library for these functions one element at a time. Written as polynomials with no
branches, they let LLVM turn the loops around them into SIMD (vector) code for whatever processor it
finds. The coefficients come from Taylor series or Chebyshev interpolation. They are computed at
import, lowest order first. Arguments must be finite.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic, register_jitable
from numpy.polynomial import Chebyshev, Polynomial

# Allow fused and reordered arithmetic, but keep the meaning of NaN and infinity.
# A function that is not inlined is compiled in several copies, each reordered in its own way. A
# process that compiles them may link a different copy from one that reads the cache, and so get
# other last digits. Hence calls are inlined, and `in_threads` is used in place of `prange`.
FAST: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "error_model": "numpy",
    "cache": True,
    "forceinline": True,
    "no_cfunc_wrapper": True,
}
THREADED: dict[str, Any] = {**FAST, "nogil": True}
# For a long function with one caller, so that it is compiled once, as part of that caller.
PASTED: dict[str, Any] = {**FAST, "inline": "always"}
# For functions that only compiled code calls. A wrapper for calls from Python can take longer to
# compile than the function itself, so these have none: Python runs them uncompiled.
inner = register_jitable(**FAST | {"cache": False})
# For functions that allocate nothing. Without reference counts, threads do not contend.
UNCOUNTED: dict[str, Any] = {"_nrt": False}
kernel = register_jitable(**FAST | UNCOUNTED | {"cache": False})
INLINED = {**FAST, "fastmath": {"contract", "nsz"}}


def interpolant(
    function: Callable[..., Any], degree: int, low: float, high: float
) -> tuple[float, ...]:
    """Fit a polynomial to a function on [low, high], and return its coefficients."""
    series = Chebyshev.interpolate(function, degree, domain=[low, high])
    return tuple(float(c) for c in series.convert(kind=Polynomial).coef)


_LN2 = float(np.log(2))
_EXP2_SINGLE = tuple(np.float32(c) for c in interpolant(np.exp2, 5, -0.5, 0.5))
_EXP = tuple(float(c) for c in 1 / np.cumprod([1.0, *range(1, 13)]))
_ATANH = tuple(2 / (2 * k + 1) for k in range(10))
_SHORT = 6  # terms of a polynomial
_SQRT_HALF_BITS = int(np.float64(np.sqrt(0.5)).view(np.int64))


def _bit_cast(source: Any, target: Any) -> Any:
    @intrinsic
    def cast(typing_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return cast


_single_from_bits = _bit_cast(types.int32, types.float32)
_double_from_bits = _bit_cast(types.int64, types.float64)
_bits_of_double = _bit_cast(types.float64, types.int64)


def _unrolled(typing_context: Any, coefficients: Any, x: Any) -> Any:
    """Evaluate a polynomial, unrolled at compile time because a loop would stop vectorisation.

    In Horner's rule each step waits for the last. So a long polynomial is first folded, by pairs of
    terms, into a short one in a power of x (Estrin's scheme).
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def fused(low: Any, high: Any) -> Any:
            return builder.fadd(
                builder.fmul(high, power, flags=("contract",)), low, flags=("contract",)
            )

        terms = [builder.extract_value(arguments[0], k) for k in range(coefficients.count)]
        power = arguments[1]
        while len(terms) > _SHORT:
            unpaired = terms[len(terms) // 2 * 2 :]
            terms = [*map(fused, terms[::2], terms[1::2]), *unpaired]
            power = builder.fmul(power, power)
        total = terms.pop()
        for term in reversed(terms):
            total = fused(term, total)
        return total

    return x(coefficients, x), generate


polynomial: Any = intrinsic(_unrolled)


@njit(**INLINED)
def exp2_single(x: Any) -> Any:
    """Compute 2**x in float32, to 3e-7. It saturates at 2**±100, so that sums cannot overflow."""
    x = min(max(x, np.float32(-100)), np.float32(100))
    whole = np.rint(x)
    return polynomial(_EXP2_SINGLE, x - whole) * _single_from_bits(
        np.int32((np.int32(whole) + 127) << 23)
    )


@njit(**INLINED)
def exp(x: float) -> float:
    """Compute e**x, to 1e-13. It saturates at e**±600."""
    x = min(max(x, -600.0), 600.0)
    whole = np.rint(x * (1 / _LN2))
    return polynomial(_EXP, x - whole * _LN2) * _double_from_bits(
        (np.int64(np.int32(whole)) + 1023) << 52
    )


@njit(**INLINED)
def log(x: float) -> float:
    """Compute the natural logarithm of a positive float64 that is not subnormal, to 1e-15."""
    bits = _bits_of_double(x)
    power = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = _double_from_bits(bits - (power << 52))
    ratio = (mantissa - 1) / (mantissa + 1)
    return ratio * polynomial(_ATANH, ratio * ratio) + np.int32(power) * _LN2

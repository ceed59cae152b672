"""How this package's kernels are compiled: inlined, since a call would copy a chart's dozen arrays."""

from moments.support.jit import INNER, LEAN, compiled_with, supported

_INLINED = supported({"forceinline": True})

kernel = compiled_with(**LEAN, **_INLINED)
inner = compiled_with(**INNER, **_INLINED)
# With fused multiply-adds, for what only searches.
search_kernel = compiled_with(**LEAN, **_INLINED, fastmath={"contract"})
search_inner = compiled_with(**INNER, **_INLINED, fastmath={"contract"})

"""YAML just past each documented limit, or far past it, with the words of its refusal."""

import pytest

_DOUBLING = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))
_MERGING = "a0: &a0 {x: 1}\n" + "".join(f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}]}}\n" for n in range(60))
_CHAINED = "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(60))

OVERSIZED = [
    pytest.param("#" * 256_001, "limit of 256,000 bytes", id="size"),
    pytest.param("[" * 42 + "]" * 42, "limit of 40 levels", id="depth"),
    pytest.param("[" * 250_000, "limit of 40 levels", id="endless brackets"),
    pytest.param("- " * 100_000, "limit of 40 levels", id="endless dashes"),
    pytest.param(_CHAINED, "limit of 40 levels", id="depth by aliases"),
    pytest.param(_DOUBLING, "more than 20,000 values", id="aliases"),
    pytest.param(_MERGING, "more than 20,000 values", id="merges"),
]

"""How near a fit is to the processor's limit, on one core. Run it on an idle machine.

    python benchmarks/products.py SCAN.h5...

Every matrix product of the fit is timed and its operations are counted, and every factorisation is timed.
A complex operation counts as four, and one in double precision as two.
"""

import ast
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from importlib.machinery import SourceFileLoader
from types import CodeType
from typing import Any

import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

spent: dict[str, float] = Counter()


def timed(kind: str, function: Callable, n_operations: Callable[..., float] = lambda *_: 0) -> Callable:
    def wrapper(*arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments, **options)
        spent[kind] += time.perf_counter() - start
        spent[f"{kind} operations"] += n_operations(result, *arguments[:2])
        return result

    return wrapper


def product_operations(result: Any, left: Any, _: Any, inner: float | None = None) -> float:
    """Count them from the result's size and the length of its sums."""
    result = np.asarray(result)
    cost = (4 if np.iscomplexobj(result) else 1) * result.real.itemsize / 4
    return 2 * cost * result.size * (inner or np.shape(left)[-1])


def tensordot_operations(result: Any, left: Any, right: Any) -> float:
    return product_operations(
        result, left, right, np.sqrt(np.size(left) * np.size(right) / max(result.size, 1))
    )


class ProductsAsCalls(ast.NodeTransformer):
    """Rewrites `a @ b` as `np.matmul(a, b)`, since an operator cannot be wrapped."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        matmul = ast.parse("__import__('numpy').matmul", mode="eval").body
        return ast.Call(matmul, [node.left, node.right], []) if isinstance(node.op, ast.MatMult) else node


def instrument(cache: str) -> None:
    """Wrap NumPy and SciPy, and compile meginv anew. This must come before it is imported."""
    np.matmul = timed("products", np.matmul, product_operations)
    np.tensordot = timed("products", np.tensordot, tensordot_operations)
    for module, names in (
        (np.linalg, ("inv", "solve", "cholesky", "eigh", "svd", "slogdet", "pinv")),
        (scipy.linalg, ("eigh", "cho_factor", "cho_solve")),
        (scipy.linalg.lapack, ("dpotrf", "dpotri")),
    ):
        for name in names:
            setattr(module, name, timed("factorisations", getattr(module, name)))
    lapack = scipy.linalg.get_lapack_funcs
    scipy.linalg.get_lapack_funcs = lambda *asked: [timed("factorisations", one) for one in lapack(*asked)]

    def compiled(_: Any, source: bytes, path: str, **__: Any) -> CodeType:
        tree = ProductsAsCalls().visit(ast.parse(source)) if "meginv" in path else ast.parse(source)
        return compile(ast.fix_missing_locations(tree), path, "exec", dont_inherit=True)

    sys.pycache_prefix, SourceFileLoader.source_to_code = cache, compiled


def large_product_rate() -> float:
    matrix, seconds = np.ones((3000, 3000), np.float32), []
    for _ in range(3):
        start = time.perf_counter()
        matrix @ matrix
        seconds.append(time.perf_counter() - start)
    return 2 * len(matrix) ** 3 / min(seconds)


def main() -> None:
    with tempfile.TemporaryDirectory() as cache, threadpool_limits(1):
        instrument(cache)
        from meginv.fitting.scans_to_fit import fit_scans
        from meginv.storage.scan import read_scan

        limit = large_product_rate()
        print(f"One large product: {limit / 1e9:.0f} billion operations a second")
        for path in sys.argv[1:]:
            scan = read_scan(path)
            spent.clear()
            start = time.perf_counter()
            fit_scans([scan])
            seconds = time.perf_counter() - start
            print(
                f"{path}: {seconds:.1f} s. Products take {spent['products'] / seconds:.0%}, at "
                f"{spent['products operations'] / spent['products'] / limit:.0%} of the large one's rate. "
                f"Factorisations take {spent['factorisations'] / seconds:.0%}."
            )


if __name__ == "__main__":
    main()

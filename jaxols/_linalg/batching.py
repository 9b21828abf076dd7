"""How work is batched: problem by problem on a CPU, all at once on an accelerator.

A batched LAPACK call can deadlock on a CPU in jax 0.10.2, and a wide batch streams through
memory at every stage. A loop avoids both, and inside it a `cond` stays a real branch.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxols._linalg.axes import batched_like, varying

T = TypeVar("T")

_cpu_has_own_branch = True


@contextlib.contextmanager
def as_accelerator() -> Iterator[None]:
    """Make the CPU take the accelerators' branches, which could not be tested otherwise."""
    global _cpu_has_own_branch
    _cpu_has_own_branch = False
    jax.clear_caches()
    try:
        yield
    finally:
        _cpu_has_own_branch = True
        jax.clear_caches()


def by_platform(*args: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """Choose an implementation when the program is lowered."""
    if not _cpu_has_own_branch:
        return default(*args)
    return lax.platform_dependent(*args, cpu=_marked(cpu), default=_marked(default))


def _marked(f: Callable[..., T]) -> Callable[..., T]:
    """`f` with results that vary between devices as its arguments do, so that its forms agree."""
    return lambda *args: varying(f(*args), args)


def _holding(f: Callable[..., T], args: Any, free: Sequence[bool]) -> Callable[[Any], T]:
    """`f` as a function of the leaves of `args` that are marked free."""
    leaves, tree = jax.tree.flatten(args)

    def partial(values: Any) -> T:
        given = iter(values)
        merged = [next(given) if x else leaf for leaf, x in zip(leaves, free, strict=True)]
        return f(*jax.tree.unflatten(tree, merged))

    return partial


def _pick(args: Any, free: Sequence[bool]) -> list[Any]:
    return [leaf for leaf, x in zip(jax.tree.leaves(args), free, strict=True) if x]


def block_size(X: Array) -> int:
    """How many problems a CPU takes at once: small ones would be swamped by the cost of a call."""
    size = X.size * X.dtype.itemsize
    return 2**18 // max(size, 2**8) if size <= 2**14 else 1


def one_at_a_time(
    f: Callable[..., T], *, vectorize_last: bool = False, loop: bool = False, block: int = 1
) -> Callable[..., T]:
    """`f`, which `vmap` turns into a loop on a CPU. It is not differentiable.

    With `vectorize_last`, a batch in the last argument alone shares the work on the others.
    With `loop`, accelerators loop too, which bounds the memory of rare and bulky work.
    With `block`, each step vectorizes that many problems, so `f` must loop over LAPACK itself.
    """
    f = _marked(f)
    call = custom_vmap(f)

    @call.def_vmap
    def rule(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        free = jax.tree.leaves(batched)

        def in_turn(*args: Any) -> T:
            if block == 1:
                return lax.map(_holding(call, args, free), _pick(args, free))
            return _in_blocks(_holding(f, args, free), _pick(args, free), size, block)

        def vectorize(*args: Any) -> T:
            return jax.vmap(_holding(f, args, free))(_pick(args, free))

        if vectorize_last and not any(jax.tree.leaves(batched[:-1])):
            return _vectorize_where_needed(_holding(f, args, free), _pick(args, free))
        out = in_turn(*args) if loop else by_platform(*args, cpu=in_turn, default=vectorize)
        return out, jax.tree.map(lambda _: True, out)

    return call


def _in_blocks(f: Callable[[Any], T], args: list[Array], size: int, block: int) -> T:
    """A loop of `vmap`s. The last block is padded, as a remainder would be compiled apart."""
    width = next((w for w in range(block, block // 2, -1) if size % w == 0), block)
    if size <= block:
        return jax.vmap(f)(args)
    count = -(-size // width)
    if size % width:
        args = [a[jnp.minimum(jnp.arange(count * width), size - 1)] for a in args]
    out = lax.map(jax.vmap(f), [a.reshape(count, width, *a.shape[1:]) for a in args])
    return jax.tree.map(lambda a: a.reshape(count * width, *a.shape[2:])[:size], out)


def _vectorize_where_needed(f: Callable[[Any], T], args: Any) -> tuple[Any, Any]:
    """`vmap`, leaving unbatched the outputs that do not depend on the batch."""
    found = []
    report = custom_vmap(lambda out: out)

    @report.def_vmap
    def rule(size: int, batched: Any, out: Any) -> tuple[Any, Any]:
        found.append(batched[0])
        return out, batched[0]

    jax.eval_shape(jax.vmap(lambda a: report(f(a))), args)
    axes = jax.tree.map(lambda batched: 0 if batched else None, found[0])
    return jax.vmap(f, out_axes=axes)(args), found[0]


def fused(
    f: Callable[..., T], *, vectorize_last: bool = False, loop: bool = False, block: int = 1
) -> Callable[..., T]:
    """`one_at_a_time` for the value of a differentiable `f`; derivatives go through `f` itself."""
    value = one_at_a_time(f, vectorize_last=vectorize_last, loop=loop, block=block)

    def tied(args: Any, out: T) -> T:
        return batched_like(args[:-1] if vectorize_last else args, out)

    call = jax.custom_jvp(lambda *args: tied(args, value(*args)))

    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        free = [not isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents)]
        held = _holding(_marked(f), primals, free)
        out, slopes = jax.jvp(held, (_pick(primals, free),), (_pick(tangents, free),))
        return tied(primals, out), slopes

    call.defjvp(rule, symbolic_zeros=True)
    return call

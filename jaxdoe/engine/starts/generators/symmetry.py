"""Annealing under a group of sign changes, for many interactions at run sizes that no code has.

Each factor has a vector v in GF(2)ᵇ, and h in GF(2)ᵇ flips the factors with h·v odd. A design is r runs with their 2ᵇ
images. A term's class is the sum of its factors' vectors, and terms of different classes are orthogonal. So the
information matrix splits into 2ᵇ small blocks, each made from the r runs alone, and log det is their sum. A move is
far cheaper than in the whole design, and there is far less left to freeze in the wrong way.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdoe.engine.starts.brief import Brief, Core, Term
from jaxdoe.engine.updates.kernels import RunKernel, less_rank_two
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.factoring import invert
from jaxdoe.support.hadamard import Signs
from jaxdoe.support.runtime import compiling

FEWEST_COLUMNS = 64  # a smaller model anneals well without symmetry
FIRST_TEMPERATURE, LAST_TEMPERATURE = 0.05, 0.008  # on the mean log det of a block
RIDGE = 0.05
FEWEST_ORBITS = 20  # the group grows until no more than twice as many runs are left to choose
VISIT_WORK, OVERHEAD = 6e9, 2e5  # multiplications in all at an effort of 1, and the worth of one visit's other work
SWEEPS_IN_A_CALL = 64
REBUILD_EVERY = 8  # sweeps, so that rounding does not build up


class Blocks(NamedTuple):
    """The terms of each class, filled up to one size."""

    holds: Float[AnyArray, "classes factors size"]  # 1 where the factor is in the term
    is_term: Float[AnyArray, "classes size"]


def suits(brief: Brief) -> bool:
    return 1 + len(brief.terms_in(brief.two_level)) >= max(FEWEST_COLUMNS, 3 * len(brief.two_level))


def propose(brief: Brief, rng: np.random.Generator) -> Iterator[Core]:
    if not suits(brief):
        return
    k, terms = len(brief.two_level), [(), *brief.terms_in(brief.two_level)]
    # Leave a run for each square, and a third of the rest for replicates.
    wanted = brief.runs - int(brief.is_curved.sum())
    if brief.wants_replicates:
        wanted -= max(wanted - len(terms), 0) // 3
    bits = int(np.clip(np.log2(max(wanted, 1) / FEWEST_ORBITS), 2, 4))
    vectors = _balanced_vectors(tuple(terms), k, bits)
    blocks = _blocks(terms, vectors, bits)
    classes, _, size = blocks.holds.shape
    runs = max(round(wanted / classes), size)
    if not brief.near_sizes([runs * classes]):
        return
    sweeps = brief.effort * VISIT_WORK / (runs * (OVERHEAD + classes * k * size**2))
    calls = max(int(sweeps / SWEEPS_IN_A_CALL), 1)
    signs = rng.choice(np.array([-1, 1], np.float32), (runs, k))
    noise = np.zeros((SWEEPS_IN_A_CALL // REBUILD_EVERY, REBUILD_EVERY, runs, k + 1), np.float32)
    for temperatures in np.geomspace(FIRST_TEMPERATURE, LAST_TEMPERATURE, calls * SWEEPS_IN_A_CALL).reshape(calls, -1):
        if not brief.goes_on():
            break
        scales = classes * temperatures.reshape(-1, REBUILD_EVERY, 1, 1)
        signs = compiling.run_on_cpu(
            anneal, (), (blocks, signs, (scales * rng.gumbel(size=noise.shape)).astype(np.float32))
        )
    yield brief.from_signs("design with sign symmetry", images(signs.astype(int), vectors, bits))


def images(signs: Signs, vectors: Int[np.ndarray, " factors"], bits: int) -> Signs:
    """Each run with its images next to it, so that blocks of consecutive runs are nearly orthogonal."""
    flips = np.where(np.bitwise_count(np.arange(2**bits)[:, None] & vectors) % 2, -1, 1)
    return (signs[:, None] * flips).reshape(-1, len(vectors))


def _memberships(terms: Sequence[Term], k: int) -> Int[np.ndarray, "terms factors"]:
    holds = np.zeros((len(terms), k), int)
    for row, term in zip(holds, terms, strict=True):
        row[list(term)] = 1
    return holds


@lru_cache(maxsize=16)
def _balanced_vectors(terms: tuple[Term, ...], k: int, bits: int) -> Int[np.ndarray, " factors"]:
    """Vectors that make the classes about equal in size, by annealing the sum of the sizes' squares."""
    rng = np.random.default_rng(0)  # the sizes shape the program, which another seed should not have to compile
    holds, options = _memberships(terms, k).astype(bool), np.arange(2**bits)
    vectors = rng.integers(2**bits, size=k)
    classes = np.bitwise_xor.reduce(holds * vectors, axis=1)
    best, least = vectors.copy(), np.inf
    for step, temperature in enumerate(np.geomspace(k / 2, 0.5, 100 * k)):
        own = holds[:, step % k]
        classes[own] ^= vectors[step % k]
        moving, staying = (np.bincount(classes[each], minlength=2**bits) for each in (own, ~own))
        squares = np.sum((staying + moving[options[:, None] ^ options]) ** 2, axis=1)
        vectors[step % k] = np.argmin(squares - temperature * rng.gumbel(size=2**bits))
        classes[own] ^= vectors[step % k]
        if squares[vectors[step % k]] < least:
            best, least = vectors.copy(), squares[vectors[step % k]]
    return best


def _blocks(terms: list[Term], vectors: Int[np.ndarray, " factors"], bits: int) -> Blocks:
    holds = _memberships(terms, len(vectors))
    classes = np.bitwise_xor.reduce(holds * vectors, axis=1)
    sizes = np.bincount(classes, minlength=2**bits)
    is_term = np.arange(sizes.max()) < sizes[:, None]
    padded = np.zeros((*is_term.shape, len(vectors)), np.float32)
    padded[is_term] = holds[np.argsort(classes, stable=True)]
    return Blocks(padded.transpose(0, 2, 1), is_term.astype(np.float32))


def anneal(
    blocks: Blocks, signs: Float[Array, "r factors"], noise: Float[Array, "rebuilds sweeps r 1+factors"]
) -> Float[Array, "r factors"]:
    """Offer each run every single flip, or none. `noise` is Gumbel noise times the temperature."""

    def rows_of(run: Float[Array, " factors"]) -> Float[Array, "classes size"]:
        return blocks.is_term * (1 - 2 * (((1 - run) / 2 @ blocks.holds) % 2))

    def visit(inverses: Array, step: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        run, rows, dice = step
        solved = jnp.sum(inverses * rows[:, None], axis=2)
        slack = 1 - jnp.sum(solved * rows, axis=1)
        changes = -2 * blocks.holds * rows[:, None]
        applied = changes @ inverses
        dd, ds = jnp.sum(applied * changes, axis=2), jnp.sum(changes * solved[:, None], axis=2)
        ratios = RunKernel(dd, 1 + ds, slack[:, None]).ratio
        gains = jnp.sum(jnp.log(jnp.maximum(ratios, 1e-6)), axis=0) + dice[1:]
        factor = jnp.argmax(gains)
        flips = (gains[factor] > dice[0]).astype(run.dtype)
        kernel = RunKernel(*(each[:, None, None] for each in (flips * dd[:, factor], 1 + flips * ds[:, factor], slack)))
        inverses = less_rank_two(inverses, kernel.matrix, flips * applied[:, factor, None], solved[:, None])
        return inverses, (run * (1 - 2 * flips * (jnp.arange(len(run)) == factor)), rows + flips * changes[:, factor])

    def sweep(state: tuple[Array, tuple[Array, Array]], dice: Array) -> tuple[tuple[Array, tuple[Array, Array]], None]:
        return jax.lax.scan(visit, state[0], (*state[1], dice)), None

    def sweeps_from_scratch(signs: Array, dice: Array) -> tuple[Array, None]:
        rows = jax.vmap(rows_of)(signs)
        grams = jnp.einsum("rci,rcj->cij", rows, rows) + RIDGE * jnp.eye(rows.shape[2], dtype=rows.dtype)
        (_, (signs, _)), _ = jax.lax.scan(sweep, (invert(grams)[0], (signs, rows)), dice)
        return signs, None

    return jax.lax.scan(sweeps_from_scratch, signs, noise)[0]

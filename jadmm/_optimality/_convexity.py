"""Evidence that a user's smooth term is not convex, which would leave a stationary point short of a minimum."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jadmm._core import inner, noise
from jadmm._linalg import hermitian
from jadmm._optimality._scales import NUDGE
from jadmm._problem import Arrays, Program, Scaling, may_be_undefined, projected, with_smooth_functions_moved

CHORDS = 4  # random ones, each tried whole and then along its entries that bend down


def bends_down(program: Program, scaling: Scaling, x: Arrays) -> Array | bool:
    """Whether ⟨∇g(z) − ∇g(x), z − x⟩ < 0 beyond rounding, for one of a few points z of the domains near x."""
    program = with_smooth_functions_moved(program)
    if not may_be_undefined(program):
        return False
    slopes = program.smooth_gradient(x)[1]

    def random_move(index: int, seed: Array) -> Array:
        group, part = program.groups[index], x[index]
        length = scaling.length[scaling.group_parts[index]]
        usual = group.spread(jnp.where(length > 0, length, 1) / scaling.gains[index]) / scaling.column_shapes[index]
        move = NUDGE * jnp.where(part == 0, usual, jnp.abs(part)) * noise(part, CHORDS * index + seed)
        # A function such as −log det is convex on symmetric matrices alone.
        is_square = group.source.ndim > 1 and part.shape[-1] == part.shape[-2]
        return (move + hermitian(move)) / 2 if is_square else move

    def chord(turn: Array, carry: tuple[Arrays, Arrays, Array]) -> tuple[Arrays, Arrays, Array]:
        falling, last, found = carry
        moves = [jnp.where(turn % 2 == 0, random_move(i, turn // 2), move) for i, move in enumerate(falling)]
        end = projected(program, tuple(map(jnp.add, x, moves)))
        value, ends = program.smooth_gradient(end)
        moves, changes = list(map(jnp.subtract, end, x)), list(map(jnp.subtract, ends, slopes))
        sizes = jax.tree.map(lambda *terms: sum(map(jnp.abs, terms)), ends, slopes, last)
        doubt = program.rounding**0.5 * inner(list(map(jnp.abs, moves)), list(sizes))
        found |= jnp.isfinite(value) & (inner(moves, changes) < -doubt)
        pairs = zip(moves, changes, strict=True)
        return tuple(jnp.where((move.conj() * change).real < 0, move, 0) for move, change in pairs), ends, found

    return jax.lax.fori_loop(0, 2 * CHORDS, chord, (program.zeros(), slopes, jnp.array(False)))[2]

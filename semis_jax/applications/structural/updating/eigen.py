"""A structure's modes at its sensors, as a cheap and differentiable function of its parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.csgraph
from jax import Array
from jax.scipy.linalg import solve_triangular

from semis_jax.applications.structural.structure import Structure


class Blocks(NamedTuple):
    """Uncoupled parts of equal size. The first of the terms is the fixed one."""

    stiffness: np.ndarray  # terms × blocks × size × size
    mass: np.ndarray  # the same, or terms × blocks × size if every term is diagonal
    sensors: np.ndarray  # blocks × size × channels


def split_into_blocks(structure: Structure) -> tuple[Blocks, ...]:
    """The uncoupled parts that a sensor sees: three of size n/3 cost far less than one of n."""
    stiffness = np.array([structure.fixed_stiffness, *structure.stiffness.values()])
    mass = np.array([structure.fixed_mass, *structure.mass.values()])
    # A unit nominal mass keeps float32 well scaled, whatever the units.
    scales = np.diag(mass.sum(axis=0)) ** -0.5
    stiffness, mass = (terms * np.outer(scales, scales) for terms in (stiffness, mass))
    sensors = structure.sensors * scales
    sensors /= np.abs(sensors).max()

    coupled_by_mass = _couplings(mass)
    _, labels = scipy.sparse.csgraph.connected_components(_couplings(stiffness) | coupled_by_mass)
    parts = [np.flatnonzero(labels == label) for label in np.unique(labels[sensors.any(axis=0)])]
    groups = []
    for size in sorted({len(part) for part in parts}):
        members = np.array([part for part in parts if len(part) == size])
        rows, columns = members[:, :, None], members[:, None, :]
        is_diagonal = np.count_nonzero(coupled_by_mass[rows, columns]) == members.size
        groups.append(
            Blocks(
                stiffness[:, rows, columns],
                mass[:, members, members] if is_diagonal else mass[:, rows, columns],
                sensors.T[members],
            )
        )
    return tuple(groups)


def _couplings(terms: np.ndarray) -> np.ndarray:
    """Which degrees of freedom any term joins by more than the rounding of its assembly."""
    sizes = np.abs(terms).sum(axis=0)
    return sizes > 1e-12 * np.sqrt(np.outer(np.diag(sizes), np.diag(sizes)))


def modes_at(parameters: dict[str, Array], groups: tuple[Blocks, ...]) -> tuple[Array, Array]:
    """Masses that aren't among the parameters are nominal."""
    masses = parameters.get("mass", jnp.ones(len(groups[0].mass) - 1))
    return sensed_modes(groups, parameters["stiffness"], masses)


def sensed_modes(groups: tuple[Blocks, ...], stiffness: Array, mass: Array) -> tuple[Array, Array]:
    """Frequencies in Hz and unit shapes at the sensors, a row a mode, block by block."""
    solved = [_solve(blocks, stiffness, mass) for blocks in groups]
    eigenvalues, shapes = (jnp.concatenate(parts) for parts in zip(*solved, strict=True))
    # The floors keep the slopes finite for a storey with no stiffness, or an unseen mode.
    eigenvalues = jnp.maximum(eigenvalues, 1e-12)
    lengths = jnp.maximum(jnp.sum(shapes**2, axis=1, keepdims=True), 1e-24)
    return jnp.sqrt(eigenvalues) / (2 * jnp.pi), shapes * jax.lax.rsqrt(lengths)


def _solve(blocks: Blocks, stiffness_factors: Array, mass_factors: Array) -> tuple[Array, Array]:
    stiffness = _combine(blocks.stiffness, stiffness_factors)
    mass = _combine(blocks.mass, mass_factors)
    if mass.ndim == 2:
        scales = jax.lax.rsqrt(mass)[:, :, None]
        eigenvalues, vectors = symmetric_eigen(stiffness * scales * scales.mT)
        vectors = scales * vectors
    else:
        root = jnp.linalg.cholesky(mass)
        half = solve_triangular(root, stiffness, lower=True)
        eigenvalues, vectors = symmetric_eigen(solve_triangular(root, half.mT, lower=True))
        vectors = solve_triangular(root, vectors, lower=True, trans="T")
    shapes = jnp.matmul(vectors.mT, blocks.sensors, precision="highest")
    return eigenvalues.ravel(), shapes.reshape(-1, shapes.shape[-1])


def _combine(terms: np.ndarray, factors: Array) -> Array:
    return terms[0] + jnp.tensordot(factors, terms[1:], axes=1, precision="highest")


@jax.custom_jvp
def symmetric_eigen(matrices: Array) -> tuple[Array, Array]:
    """`eigh`, with derivatives that stay finite where eigenvalues meet."""
    eigenvalues, vectors = jnp.linalg.eigh(matrices)
    return eigenvalues, vectors


@symmetric_eigen.defjvp
def _symmetric_eigen_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    eigenvalues, vectors = symmetric_eigen(*primals)
    change = _product(vectors.mT, _product(tangents[0], vectors))
    gaps = eigenvalues[..., None, :] - eigenvalues[..., :, None]
    gaps_are_real = jnp.abs(gaps) > _resolution(eigenvalues)
    # Within rounding of a tie, any turn of the pair is as good as another, so take none.
    turns = jnp.where(gaps_are_real, change / jnp.where(gaps_are_real, gaps, 1.0), 0.0)
    slopes = jnp.diagonal(change, axis1=-2, axis2=-1), _product(vectors, turns)
    return (eigenvalues, vectors), slopes


def _resolution(eigenvalues: Array) -> Array:
    largest = jnp.abs(eigenvalues).max(axis=-1)[..., None, None]
    return 4 * jnp.finfo(eigenvalues.dtype).eps * largest


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")

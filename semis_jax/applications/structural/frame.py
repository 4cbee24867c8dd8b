"""The IASC-ASCE benchmark frame (Johnson, Lam, Katafygiotis and Beck, 2004), in SI units.

Degrees of freedom 0 to 11 are x, y and the twist of each floor, from the lowest up. The other
108 are the height and the two tilts of each node.
"""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from semis_jax.applications.structural.structure import Structure, floor_indices

DIRECTIONS = ("x", "y", "torsion")
UNBRACED_STOREYS = {0: (), 1: (1,), 2: (1, 3)}  # by damage pattern
STOREYS = 4

_BAY, _HEIGHT = 1.25, 0.9
_YOUNG, _DENSITY = 200e9, 7800.0
_SHEAR_MODULUS = _YOUNG / 2.6
_SLABS = (3200.0, 2400.0, 2400.0, 1600.0)
_FLOOR_FREEDOMS, _FREEDOMS = 12, 120

Node = tuple[int, int, int]  # bays from the centre in x and y, and the floor; 0 is the ground


class _Section(NamedTuple):
    area: float
    strong: float
    weak: float
    torsion: float
    strong_direction: tuple[float, float, float]  # the deflection that the strong axis resists


_COLUMN = _Section(1.133e-3, 1.97e-6, 0.664e-6, 8.01e-9, (1, 0, 0))
_BEAM = _Section(1.43e-3, 1.22e-6, 0.249e-6, 38.2e-9, (0, 0, 1))
_BRACE = _Section(0.141e-3, 0.0, 0.0, 0.0, (0, 0, 0))


def detailed_frame(pattern: int = 0, floors: Iterable[int] | None = None) -> Structure:
    """The benchmark frame's 120-DOF model, which stands in for the real structure.

    Args:
        pattern: 0 is sound, 1 has lost the braces of storey 1, and 2 those of storeys 1 and 3.
        floors: Those with sensors, by default all four. Each has four at mid-edge, which read x, y,
            x and y.

    Returns:
        A structure with no parameters.

    Raises:
        ValueError: There is no such pattern or floor.

    Examples:
        >>> structural.detailed_frame().frequencies()[:2].round(2).tolist()
        [8.59, 9.18]
    """
    stiffness, mass = _assemble(pattern)
    return Structure({}, {}, _sensors(floors), fixed_stiffness=stiffness, fixed_mass=mass)


def reduced_frame(pattern: int = 0, floors: Iterable[int] | None = None) -> Structure:
    """The benchmark frame's 12-DOF model, which is the one to update.

    Args:
        pattern: 0 is sound, 1 has lost the braces of storey 1, and 2 those of storeys 1 and 3.
        floors: Those with sensors, by default all four. Each has four at mid-edge, which read x, y,
            x and y.

    Returns:
        A structure with 8 floor masses and inertias, and the stiffnesses "x 1" to "x 4", "y 1" to
        "y 4" and "torsion 1" to "torsion 4".

    Raises:
        ValueError: There is no such pattern or floor.

    Examples:
        >>> structural.reduced_frame().frequencies()[:2].round(2).tolist()
        [9.41, 11.79]
    """
    stiffness, mass = (matrix[:_FLOOR_FREEDOMS, :_FLOOR_FREEDOMS] for matrix in _assemble(pattern))
    drifts = np.eye(_FLOOR_FREEDOMS) - np.eye(_FLOOR_FREEDOMS, k=-3)
    # With the joints held, the stiffness is diagonal in the storey drifts.
    sways = np.linalg.inv(drifts)
    storey_stiffness = np.diag(sways.T @ stiffness @ sways)
    springs = {
        f"{name} {storey + 1}": storey_stiffness[index] * np.outer(drifts[index], drifts[index])
        for offset, name in enumerate(DIRECTIONS)
        for storey, index in enumerate(range(offset, _FLOOR_FREEDOMS, 3))
    }
    masses = {
        f"{name} {floor + 1}": np.diag(np.diag(mass) * np.kron(np.eye(STOREYS)[floor], acts_on))
        for name, acts_on in (("mass", (1, 1, 0)), ("inertia", (0, 0, 1)))
        for floor in range(STOREYS)
    }
    return Structure(springs, masses, _sensors(floors)[:, :_FLOOR_FREEDOMS])


def _sensors(floors: Iterable[int] | None) -> np.ndarray:
    one_floor = np.array([[1, 0, _BAY], [0, 1, _BAY], [1, 0, -_BAY], [0, 1, -_BAY]])
    rows = np.kron(np.eye(STOREYS)[floor_indices(floors, STOREYS)], one_floor)
    return np.pad(rows, ((0, 0), (0, _FREEDOMS - _FLOOR_FREEDOMS)))


def _assemble(pattern: int) -> tuple[np.ndarray, np.ndarray]:
    if pattern not in UNBRACED_STOREYS:
        raise ValueError(f"The damage pattern is 0, 1 or 2, not {pattern!r}.")
    stiffness, mass = np.zeros((2, _FREEDOMS, _FREEDOMS))
    for floor, slab in enumerate(_SLABS):
        own = slice(3 * floor, 3 * floor + 3)
        mass[own, own] = np.diag([slab, slab, slab * (2 * _BAY) ** 2 / 6])
    for section, start, end in _members():
        span = np.subtract(end, start) * (_BAY, _BAY, _HEIGHT)
        ends = np.vstack([_node_motion(start), _node_motion(end)])
        mass += ends.T @ _member_mass(section, span) @ ends
        if not (section is _BRACE and end[2] in UNBRACED_STOREYS[pattern]):
            stiffness += ends.T @ _member_stiffness(section, span) @ ends
    return stiffness, mass


def _members() -> Iterator[tuple[_Section, Node, Node]]:
    for floor, x, y in product(range(1, STOREYS + 1), (-1, 0, 1), (-1, 0, 1)):
        yield _COLUMN, (x, y, floor - 1), (x, y, floor)
        if x < 1:
            yield _BEAM, (x, y, floor), (x + 1, y, floor)
        if y < 1:
            yield _BEAM, (x, y, floor), (x, y + 1, floor)
        if x and y:  # a corner is braced to the middle of both its faces
            yield _BRACE, (x, y, floor - 1), (0, y, floor)
            yield _BRACE, (x, y, floor - 1), (x, 0, floor)


def _node_motion(node: Node) -> np.ndarray:
    """A node's three translations and three rotations, from the frame's degrees of freedom."""
    x, y, floor = node
    motion = np.zeros((6, _FREEDOMS))
    if floor:
        shared = 3 * (floor - 1)
        motion[[0, 1, 5], shared : shared + 3] = np.eye(3)
        motion[:2, shared + 2] = -y * _BAY, x * _BAY
        own = _FLOOR_FREEDOMS + 3 * (9 * (floor - 1) + 3 * (x + 1) + y + 1)
        motion[2:5, own : own + 3] = np.eye(3)
    return motion


def _member_stiffness(section: _Section, span: np.ndarray) -> np.ndarray:
    """An Euler-Bernoulli member in global axes, summed over its natural deformations."""
    length = np.linalg.norm(span)
    axis, none = span / length, np.zeros(3)
    stretch = np.concatenate([-axis, none, axis, none])
    twist = np.concatenate([none, -axis, none, axis])
    stiffness = _YOUNG * section.area * np.outer(stretch, stretch)
    stiffness += _SHEAR_MODULUS * section.torsion * np.outer(twist, twist)
    strong = np.array(section.strong_direction, float)
    for inertia, deflection in ((section.strong, strong), (section.weak, np.cross(axis, strong))):
        turn, slope = np.cross(axis, deflection), deflection / length
        # The rotation of each end, measured from the chord.
        bends = np.block([[slope, turn, -slope, none], [slope, none, -slope, turn]])
        stiffness += _YOUNG * inertia * bends.T @ np.array([[4, 2], [2, 4]]) @ bends
    return stiffness / length


def _member_mass(section: _Section, span: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(span)
    end = np.zeros((6, 6))
    end[:3, :3] = section.area * np.eye(3)
    end[3:, 3:] = (section.strong + section.weak) * np.outer(span, span) / length**2
    return np.kron(np.eye(2), _DENSITY * length / 2 * end)

"""The transforms by which PyMC takes a variable to the real line. `own` is one that is cut."""

import math
from typing import Any

from semis_jax.modelling.bridges.pymc.graphs import Function, pm, pt, pytensor

transforms = pm.distributions.transforms


def _flattened(transform: Any) -> list[Any]:
    if isinstance(transform, transforms.Chain):
        return [step for each in transform.transform_list for step in _flattened(each)]
    return [] if transform is None else [transform]


def usual_steps(own: Any) -> list[Any]:
    return _flattened(transforms._default_transform(own.owner.op, own))


def steps_of(own: Any, given: Any) -> list[Any]:
    """The transforms that take the variable's support to the real line, in the order of use."""
    steps = _flattened(given) or usual_steps(own)
    kept = [step for step in steps if not isinstance(step, type(transforms.circular))]
    # A circle is improper on the line. Its values are from -π to π.
    return kept if kept or not steps else [transforms.Interval(-math.pi, math.pi)]


def is_usual(own: Any, given: Any) -> bool:
    """Whether the transform is the family's own, and so leaves out none of the support."""
    both, free = [steps_of(own, each) for each in (given, None)], own.type()
    if list(map(type, both[0])) != list(map(type, both[1])):
        return False
    return all(
        pytensor.graph.basic.equal_computations(
            *([x.backward(free, *own.owner.inputs)] for x in pair)
        )
        for pair in zip(*both, strict=True)
        if hasattr(pair[0], "args_fn")  # which gives an interval's bounds
    )


def without_order(steps: list[Any]) -> tuple[list[Any], Any]:
    """The steps after which an order at the end only sorts, and that order or None."""
    if not (steps and isinstance(steps[-1], transforms.Ordered)):
        return steps, None
    return steps[:-1] + [transforms.log] * steps[-1].positive, steps[-1]


def is_elementwise(own: Any, steps: list[Any]) -> bool:
    """Whether each element has a density and a transform of its own, but for an order."""
    is_apart = pm.logp(own, own.type(), warn_rvs=False).ndim == own.ndim
    return is_apart and all(step.ndim_supp == 0 for step in without_order(steps)[0])


def forward(own: Any, steps: list[Any], value: Any) -> Any:
    for step in steps:
        value = step.forward(value, *own.owner.inputs)
    return value


def on_the_line(subject: str, own: Any, steps: list[Any], shape: tuple[int, ...]) -> Function:
    """From a free point of this shape to the value, and its log density with the Jacobian.

    That is for each element if all is elementwise, and otherwise one number.
    """
    free = value = pt.tensor(dtype=own.dtype, shape=shape)
    terms = []
    for step in reversed(steps):
        terms.append(step.log_jac_det(value, *own.owner.inputs))
        value = step.backward(value, *own.owner.inputs)
    terms.append(pm.logp(own, value, warn_rvs=False))
    if any(term.ndim != own.ndim for term in terms):
        terms = [term.sum() for term in terms]
    return Function(subject, [value, sum(terms[1:], terms[0])], [free])

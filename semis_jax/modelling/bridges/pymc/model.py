"""A PyMC model as it is written: each free variable is drawn from the next few normals."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jax import Array

from semis_jax.modelling.arguments import Arguments
from semis_jax.modelling.base import with_correction, working
from semis_jax.modelling.bridges.pymc.graphs import Function, Graphs, Values, pm
from semis_jax.modelling.bridges.pymc.priors import drawn, variables_of
from semis_jax.modelling.checks import can_differentiate, check_traceable
from semis_jax.modelling.core import Axes, ModelCore, Observation


class Program:
    """All that a model computes, as functions of its variables' and its data's values."""

    def __init__(self, model: Any, traces_data: bool) -> None:
        if not isinstance(model, pm.Model):
            raise TypeError(f"from_pymc needs a pymc.Model, not {model!r}.")
        if not model.free_RVs:
            raise ValueError("The PyMC model has no free variable, so nothing to integrate.")
        self.graphs = graphs = Graphs(model, traces_data)
        self.variables = variables_of(model, graphs)

        def functions(kind: str, named: Any, outputs: Callable[[Any], list]) -> dict[str, Function]:
            return {x.name: Function(f"The {kind} {x.name!r}", outputs(x)) for x in named}

        def itself(variable: Any) -> list:
            return graphs.cut([variable])

        def with_density(variable: Any) -> list:
            (values,) = itself(variable)
            return [values, pm.logp(graphs.own(variable), values, warn_rvs=False)]

        self.observed = functions("observed variable", model.observed_RVs, with_density)
        self.potentials = functions("potential", model.potentials, itself)
        self.deterministics = functions("deterministic", model.deterministics, itself)
        dims = {name: list(dims) for name, dims in model.named_vars_to_dims.items()}
        coords = {name: list(each) for name, each in model.coords.items() if each is not None}
        self.axes = Axes(dims, coords)

    def log_likelihood(self, values: Values) -> Array:
        functions = *self.observed.values(), *self.potentials.values()
        return sum((working(each(values)[-1]).sum() for each in functions), working(0.0))

    def __repr__(self) -> str:
        return f"PyMC({', '.join(each.name for each in self.variables)})"


class _Data(Arguments):
    """The values of `pm.Data`, which notice a later `pm.set_data`."""

    def __init__(self, shared: tuple[Any, ...]) -> None:
        super().__init__([each.get_value() for each in shared])
        self._original = shared

    def _anew(self, args: tuple[Any, ...]) -> Arguments:
        return _Data(args)


class PymcModel(ModelCore):
    """What `Model.from_pymc` returns."""

    names_observations = True
    _children = ("_arguments",)
    _static = ("program", "nan_is_zero", "differentiable")

    def __init__(self, model: Any) -> None:
        self.nan_is_zero = self.differentiable = False
        try:
            self._build(model, True)
        except (TypeError, IndexError):  # data that set a shape, as a mask does, must be constants
            self._build(model, False)
        self.differentiable = can_differentiate(self)

    def _build(self, model: Any, traces_data: bool) -> None:
        self.program = Program(model, traces_data)
        self._arguments = _Data(tuple(self.program.graphs.data.values()))
        check_traceable(self, ["log_likelihood_at", "reported"])

    @property
    def data(self) -> Values:
        return dict(zip(self.program.graphs.data, self._arguments.traced(), strict=True))

    def _drawn(self, position: Array) -> tuple[Values, Array]:
        return drawn(self.program.variables, working(position), self.data)

    @property
    def dimension(self) -> int:
        return sum(each.map.size for each in self.program.variables)

    @property
    def periods(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {}

    @property
    def axes(self) -> Axes:
        return self.program.axes

    def with_args(self, args: Any) -> Self:
        model, names = super().with_args(args), list(self.program.graphs.data)
        shapes = [np.shape(each) for each in self.args]
        if [np.shape(each) for each in model.args] != shapes:
            raise ValueError(
                f"args must be the values of {names}, with the shapes {shapes}. For others, use "
                "pm.set_data and build the model again."
            )
        for name, _, log_mass, reads in self.program.variables:
            if log_mass and not reads.isdisjoint(names):
                raise ValueError(
                    f"The prior of {name!r} was normalised for the data that it has now. Use "
                    "pm.set_data and build the model again."
                )
        return model

    def parameters(self, position: Array) -> dict[str, Array]:
        values = self._drawn(position)[0]
        return {each.name: values[each.name] for each in self.program.variables}

    def log_likelihood_at(self, position: Array) -> Array:
        values, log_correction = self._drawn(position)
        return with_correction(self.program.log_likelihood(values), log_correction)

    def reported(self, position: Array) -> dict[str, Array]:
        values = dict(self.data) | (parameters := self.parameters(position))
        return parameters | {name: f(values)[0] for name, f in self.program.deterministics.items()}

    def observations(self, position: Array) -> dict[str, Observation]:
        values, program = self._drawn(position)[0], self.program
        if program.observed:
            return {name: Observation(*f(values)) for name, f in program.observed.items()}
        return {name: Observation(None, *f(values)) for name, f in program.potentials.items()}

    def _accurate_ranges(self) -> np.ndarray:
        maps = [each.map for each in self.program.variables]
        return np.repeat([each.accurate_range for each in maps], [each.size for each in maps])

    def __repr__(self) -> str:
        return f"Model({self.program!r}, dimension={self.dimension})"

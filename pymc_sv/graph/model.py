"""A model cut at its variables, and the paths in it.

Each variable has a *stand-in*, a plain input of its name, and a *law*: its distribution
as a function of other stand-ins. Everything else in this package reads those.
"""

import operator
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.blocking import PointType
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.initial_point import make_initial_point_fn
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_sv._internals.pymc import LabelledRV
from pymc_sv.graph.completion import completed
from pymc_sv.graph.nodes import (
    Tensor,
    UnsupportedModelError,
    evaluate,
    inline,
    is_free_input,
    op_of,
    ordered_nodes,
    peel,
    plain_input,
    replacements,
    sources,
    substitute,
    without_dims,
)
from pymc_sv.graph.paths import Path, from_recipe, from_recurrence, recipe_of
from pymc_sv.graph.rows import is_recurrence


class Graph:
    """Random variables and expressions in them, cut at those variables.

    Attributes
    ----------
    stand_ins : dict
        The stand-in of each of the given variables.
    copies : dict
        What became of each variable of the original graph.
    laws : dict
        By stand-in.
    free, untransformed : list
        The stand-ins of the unobserved variables, and of those that are sampled as they are.
    terms, named : list, dict
        The expressions that enter the density, and the others by name.
    """

    def __init__(
        self,
        variables: Sequence[Any],
        terms: Sequence[Any],
        named: Sequence[Any] = (),
        observed: Iterable[Any] = (),
        transformed: Iterable[Any] = (),
    ) -> None:
        inputs = {variable: plain_input(variable) for variable in variables}
        self.stand_ins = {variable: plain for variable, (plain, _) in inputs.items()}
        laws = [x.owner.clone().outputs[x.index] for x in variables]
        typed = {variable: stand_in for variable, (_, stand_in) in inputs.items()}
        self.copies = replacements([*laws, *terms, *named], typed)
        outputs = without_dims([self.copies.get(x, x) for x in [*laws, *terms, *named]])
        self.laws = dict(zip(self.stand_ins.values(), map(peel, outputs), strict=False))
        self.terms = outputs[len(laws) : len(laws) + len(terms)]
        self.named = {
            x.name: y for x, y in zip(named, outputs[len(laws) + len(terms) :], strict=True)
        }
        seen, changed = set(observed), set(transformed)
        self.free = [self.stand_ins[x] for x in variables if x not in seen]
        self.untransformed = [self.stand_ins[x] for x in variables if x not in seen | changed]
        self._faults: dict[Tensor, str] = {}
        self.path_nodes: set[Tensor] = set()
        self._shapes: dict[Tensor, Any] = {}
        self._lengths: dict[tuple[Tensor, int], Tensor] = {}
        self._facts: dict[Tensor, tuple[Any, np.ndarray]] = {}

    def name_of(self, variable: Tensor) -> str | None:
        """Return the name of a stand-in, or of the deterministic that an expression is."""
        if variable in self.laws:
            return variable.name
        return next((name for name, x in self.named.items() if peel(x) is peel(variable)), None)

    def _of_shapes(self, expression: Tensor) -> Any:
        """Compile an expression that takes no more than shapes from the variables."""
        while free := [x for x in ancestors([expression]) if x in self.laws]:
            (expression,) = substitute([expression], {x: self.laws[x] for x in free})
        return pytensor.function([], expression, mode=_SHAPES_ONLY, on_unused_input="ignore")

    def shape(self, variable: Tensor) -> tuple[int, ...]:
        """Return a shape under the present data."""
        if None not in variable.type.shape:
            return variable.type.shape
        if variable not in self._shapes:
            self._shapes[variable] = self._of_shapes(variable.shape)
        return tuple(map(int, self._shapes[variable]()))

    def fact(self, expression: Tensor) -> np.ndarray | None:
        """Return a value that a proof rests on; None if the value of a variable enters it."""
        expression = peel(expression)
        if isinstance(expression, Constant):
            return np.asarray(expression.data)
        if expression not in self._facts:
            if any(map(is_free_input, sources([expression]))):
                return None
            if any(x not in self.laws for x in ancestors([expression]) if is_free_input(x)):
                return None
            function = self._of_shapes(pytensor.tensor.as_tensor(expression))
            self._facts[expression] = function, np.array(function())
        return self._facts[expression][1]

    def facts_hold(self) -> bool:
        """Tell whether the proofs made so far hold for the present data."""
        return all(np.array_equal(function(), value) for function, value in self._facts.values())

    def integer(self, index: Any) -> int | None:
        """Return an index as a fact."""
        value = index if isinstance(index, int | np.integer) else self.fact(index)
        return None if value is None else int(value)

    def length(self, variable: Tensor, axis: int) -> int:
        """Return a length as a fact."""
        length = variable.type.shape[axis]
        if length is None:
            length = self.integer(self._lengths.setdefault((variable, axis), variable.shape[axis]))
        if length is None:
            raise UnsupportedModelError(f"The length of '{variable}' is random. Make it fixed.")
        return length

    @cached_property
    def recurrent(self) -> set[Tensor]:
        """The variables whose laws run a recursion."""

        def recurs(op: Any) -> bool:
            # PyMC draws a correlation matrix by a recursion, which does not run along time.
            if not isinstance(op, SymbolicRandomVariable) or "LKJ" in type(op).__name__:
                return False
            return any(map(is_recurrence, ancestors(op.inner_outputs)))

        return {x for x, law in self.laws.items() if x.ndim and recurs(op_of(law))}

    def involves_series(self, expression: Tensor) -> bool:
        """Tell whether a recursion lies behind an expression."""
        return any(x in self.recurrent or is_recurrence(x) for x in sources([expression]))

    @cached_property
    def paths(self) -> list[Path]:
        """The latent paths."""
        found = [
            self._attempt([x], self._variable_path, x)
            for x in self.free
            if x in self.recurrent and x.dtype == "float64"
        ]
        for node in ordered_nodes([*self.laws.values(), *self.terms]):
            for recurrence in filter(is_recurrence, node.outputs):
                behind = [
                    x for x in sources([recurrence], self.path_nodes) if x in self.free and x.ndim
                ]
                taken = {x for path in found if path for x in path.variables}
                if shocks := [x for x in behind if x not in taken | self.recurrent]:
                    found.append(self._attempt(shocks, self._expression_path, recurrence))
        return [path for path in found if path]

    @property
    def faults(self) -> dict[Tensor, str]:
        """Why each variable that looks like a path, or like its shocks, is none."""
        taken = {x for path in self.paths for x in path.variables}
        return {x: fault for x, fault in self._faults.items() if x not in taken}

    def _attempt(self, blamed: list[Tensor], read: Any, variable: Tensor) -> Path | None:
        try:
            path = read(variable)
        except UnsupportedModelError as fault:
            self._faults |= dict.fromkeys(blamed, str(fault))
            return None
        self.path_nodes.add(path.node)
        return path

    def _variable_path(self, variable: Tensor) -> Path:
        law = self.laws[variable]
        recipe = recipe_of(law.owner.op, *law.owner.op.dist_params(law.owner))
        if recipe:
            return from_recipe(self, variable, recipe)
        h, outer = inline(law.owner)[law.index], set(law.owner.inputs)
        recurrences = set(filter(is_recurrence, sources([h], outer) - outer))
        for axis in range(h.ndim):
            if path := from_recurrence(self, h, axis, recurrences, variable):
                return path
        raise UnsupportedModelError(
            f"'{variable}' is not a linear function of one recursion. Let the distribution return "
            "the recursion itself, and transform it afterwards."
        )

    def images(self, variable: Tensor) -> list[Tensor]:
        """List, inputs first, what has as many axes as a variable and all its uses go through."""
        roots = [*self.laws.values(), *self.terms]
        return [
            x
            for node in ordered_nodes(roots)
            for x in node.outputs
            if getattr(x, "ndim", None) == variable.ndim
            and x not in self.laws.values()
            and variable in sources([x])
            and (x is variable or variable not in sources(roots, [x]))
        ]

    def _expression_path(self, recurrence: Tensor) -> Path:
        """Take as the path the last affine image that all of the recurrence's uses go through."""
        images, fault = self.images(recurrence), None
        # A named image comes first, since traces that keep no whole path keep its last value.
        for image in sorted(images[::-1], key=lambda x: self.name_of(x) is None):
            for axis in range(image.ndim):
                try:
                    if path := from_recurrence(self, image, axis, {recurrence}, None):
                        return path
                except UnsupportedModelError as error:
                    named = self.name_of(image) is not None
                    fault = error if fault is None or named else fault
        raise fault or UnsupportedModelError("The recursion is not one of shocks.")

    def parents_of(self, expression: Tensor, among: Collection[Tensor]) -> set[Tensor]:
        """Return those of ``among`` that an expression involves, directly or through their laws."""
        found: set[Tensor] = set()
        waiting = [expression]
        while new := sources(waiting).intersection(among) - found:
            found, waiting = found | new, [self.laws[x] for x in new]
        return found

    def paths_behind(self, expression: Tensor) -> list[Path]:
        """List the paths whose values reach an expression directly."""
        found = sources([expression], {path.node for path in self.paths})
        return [path for path in self.paths if path.node in found]


_SHAPES_ONLY = pytensor.compile.mode.get_mode("FAST_COMPILE")


class Reading(Graph):
    """The graph of a ``pm.Model``, and its log density.

    Attributes
    ----------
    values : dict
        The plain value variable of each free stand-in, as a point names it.
    data : dict
        The data of each observed one.
    """

    def __init__(self, model: pm.Model) -> None:
        self.model = model = completed(model)
        transformed = [x for x in model.free_RVs if model.rvs_to_transforms[x] is not None]
        super().__init__(
            model.basic_RVs, model.potentials, model.deterministics, model.observed_RVs, transformed
        )
        values = {x: model.rvs_to_values[x] for x in model.free_RVs}
        inputs = {v: plain_input(v) if hasattr(v.type, "dims") else (v, v) for v in values.values()}
        self._typed = {value: typed for value, (_, typed) in inputs.items()}
        self.values = {self.stand_ins[x]: inputs[value][0] for x, value in values.items()}
        self.data = dict(
            zip(
                (self.stand_ins[x] for x in model.observed_RVs),
                without_dims([model.rvs_to_values[x] for x in model.observed_RVs]),
                strict=True,
            )
        )
        self._terms: dict[bool, dict[Any, Tensor]] = {True: {}, False: {}}
        self._start: tuple[list[Any], Any] | None = None
        self.variables = {stand_in: x for x, stand_in in self.stand_ins.items()}

    def plain(self, expressions: Sequence[Any]) -> list[Tensor]:
        """Put expressions in the model's own value variables in terms of :attr:`values`."""
        changes = {value: typed for value, typed in self._typed.items() if typed is not value}
        return without_dims(substitute(expressions, changes))

    @cached_property
    def _natural(self) -> dict[Tensor, Tensor]:
        natural = self.plain(self.model.replace_rvs_by_values(self.model.free_RVs))
        found = dict(zip(self.free, natural, strict=True)) | self.data
        return {x: x.type.filter_variable(y.astype(x.dtype), True) for x, y in found.items()}

    def in_values(self, expressions: Sequence[Any]) -> list[Tensor]:
        """Put expressions in the stand-ins in terms of :attr:`values` and the data."""
        return substitute(list(map(pytensor.tensor.as_tensor, expressions)), self._natural)

    def forward(self, variables: Sequence[Tensor]) -> list[Tensor]:
        """Return the value variables of some free variables, in terms of the stand-ins."""
        originals = [self.variables[x] for x in variables]
        transforms = [self.model.rvs_to_transforms[x] for x in originals]
        pairs = zip(originals, transforms, strict=True)
        values = [
            x if transform is None else transform.forward(x, *x.owner.inputs)
            for x, transform in pairs
        ]
        return without_dims(substitute(values, {x: self.copies[x] for x in self.stand_ins}))

    def log_terms(
        self, skip: Iterable[Tensor] = (), jacobian: bool = True
    ) -> list[tuple[Any, Tensor]]:
        """Return the model's own log-density terms, each after its stand-in or its Potential."""
        model, skipped = self.model, set(skip)
        owners = [x for x in model.basic_RVs if self.stand_ins[x] not in skipped]
        potentials, known = [x for x in model.potentials if x not in skipped], self._terms[jacobian]
        if any(x not in known for x in owners):
            known |= self._build_terms(owners, jacobian)
        if new := [x for x in potentials if x not in known]:
            known.update(zip(new, self.plain(model.replace_rvs_by_values(new)), strict=True))
        return [(self.stand_ins[x], known[x]) for x in owners] + [(x, known[x]) for x in potentials]

    def _build_terms(self, wanted: list[Any], jacobian: bool) -> dict[Any, Tensor]:
        """Build the terms of all variables, as PyMC must, but of our returns only if wanted."""
        model = self.model
        foreign = [x for x in model.observed_RVs if not isinstance(x.owner.op, LabelledRV)]
        needed = set(ancestors([*model.free_RVs, *foreign]))
        variables = [x for x in model.basic_RVs if x in needed]
        # Ours need none of PyMC's rewrites, which take most of the time.
        stand_ins = {x: self.stand_ins[x] for x in wanted if x not in needed}
        ours = [pm.logp(self.laws[x], x, warn_rvs=False) for x in stand_ins.values()]
        found = dict(zip(stand_ins, self.in_values(ours), strict=True))
        if self._terms[jacobian].keys() >= set(wanted) - found.keys():
            return found
        terms = transformed_conditional_logp(
            variables,
            rvs_to_values={x: model.rvs_to_values[x] for x in variables},
            rvs_to_transforms={x: model.rvs_to_transforms[x] for x in variables},
            jacobian=jacobian,
        )
        return found | dict(zip(variables, self.plain(terms), strict=True))

    def initial_point(self, seed: Any = 0) -> PointType:
        """Return what ``model.initial_point`` does, which compiles its function on each call."""
        given = list(self.model.rvs_to_initial_values.values())
        if self._start is None or not all(map(operator.is_, given, self._start[0])):
            self._start = given, make_initial_point_fn(model=self.model, return_transformed=True)
        return self._start[1](seed)

    @property
    def value_shapes(self) -> dict[Tensor, tuple[int, ...]]:
        """The shape of each value variable under the present data."""
        point = self.initial_point()
        return {value: np.shape(point[value.name]) for value in self.values.values()}

    def can_be_drawn_last(self, variable: Tensor, other_terms: Sequence[Tensor]) -> bool:
        """Tell whether a free variable can be drawn from its law, since nothing depends on it."""
        return (
            variable in self.untransformed
            and isinstance(op_of(self.laws[variable]), RandomVariable)
            and variable not in sources([*self.laws.values(), *self.terms])
            and self.values[variable] not in sources(other_terms)
        )

    def data_values(self, variable: Tensor) -> np.ndarray:
        """Return the present data of an observed variable."""
        return np.asarray(evaluate([self.data[variable]], {})[0])

    @cached_property
    def shared(self) -> list[Any]:
        """Everything that ``pm.set_data`` can change."""
        found = ancestors([*self.laws.values(), *self.terms, *self.data.values()])
        return [x for x in found if isinstance(x, SharedVariable) and hasattr(x.type, "dtype")]

    def resolve(self, variable: Any) -> Tensor:
        """Return a stand-in or a deterministic, given it, its name, its value or a list of one."""
        if isinstance(variable, list | tuple):
            if len(variable) != 1:
                raise UnsupportedModelError(
                    "A step takes one path, and finds its parameters itself. "
                    "For several paths, pass pm.sample a list of steps."
                )
            variable = variable[0]
        model = self.model
        if isinstance(variable, str):
            variable = model.named_vars.get(variable, variable)
        if isinstance(variable, pytensor.graph.basic.Variable):
            variable = model.values_to_rvs.get(variable, variable)
            if variable in model.free_RVs:
                return self.stand_ins[variable]
            found = ancestors([variable], model.basic_RVs)
            if variable not in model.observed_RVs and any(x in model.free_RVs for x in found):
                typed = {
                    x: plain for x, plain in self.stand_ins.items() if not hasattr(x.type, "dims")
                }
                return self.named.get(variable.name, substitute([variable], typed)[0])
        raise UnsupportedModelError(
            f"'{variable}' is not a free variable of this model. Pass the path variable "
            "itself, inside the `with model:` block that declared it or with model=."
        )

    def find_free(self, variable: Any) -> Tensor:
        """Return the stand-in of a free variable."""
        found = self.resolve(variable)
        if found not in self.values:
            raise UnsupportedModelError(f"'{variable}' is not a free variable of this model.")
        return found

    def find_path(self, variable: Any) -> Path:
        """Return the path that a user means by a variable: itself, its shocks or its function."""
        given, paths = self.resolve(variable), self.paths
        behind = {given} if given in self.laws else sources([given])
        found = [path for path in paths if path.variables[-1] in behind or path.node is peel(given)]
        found = self.paths_behind(given) if len(found) > 1 else found
        name = self.name_of(given) or str(variable)
        if len(found) > 1:
            raise UnsupportedModelError(
                f"'{name}' involves the paths {[path.name for path in found]}. Pass one of them."
            )
        if found:
            return found[0]
        faults = [fault for x, fault in self.faults.items() if x in behind]
        raise UnsupportedModelError(
            f"No step takes '{name}'. {faults[0]}"
            if faults
            else f"'{name}' is not a sv.LogVolatility, a random walk, an autoregression, or a "
            "cumsum or scan of shocks. Pass the path, not one of its parameters."
        )


class _Latest:
    """The last reading, so that the steps and analyses of one model share it."""

    key: Any = None
    reading: Any = None


def read(model: pm.Model) -> Reading:
    """Return the reading of a model as it is now."""
    key = (model, *model.named_vars.values(), *model.rvs_to_transforms.values())
    key += tuple(model.rvs_to_values.values())
    known, reading = _Latest.key or (), _Latest.reading
    if len(known) != len(key) or not all(map(operator.is_, known, key)) or not reading.facts_hold():
        _Latest.key, _Latest.reading = key, (reading := Reading(model))
    return reading

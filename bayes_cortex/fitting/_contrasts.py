"""The coefficients of formulas: their units, and which of them belong to the group alone."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bayes_cortex.core._checks import InputError
from bayes_cortex.core._parameters import Leaf
from bayes_cortex.inference._population import Population
from bayes_cortex.inference._priors import REAL_SD, bounds_of, prior_of
from bayes_cortex.inference._space import RawNormal, Space
from bayes_cortex.study._designs import COEFFICIENT_SD, Design, usual_change
from bayes_cortex.study._formulas import require_apart
from bayes_cortex.study._study import Study


class Slope(NamedTuple):
    """A term that is, within each subject, `factors` times the term of the coefficient `target`."""

    name: str
    parameter: str
    target: str
    size: float
    factors: Float[np.ndarray, " subjects"]


def _by_subject(study: Study, design: Design) -> list[Float[np.ndarray, "rows terms"]]:
    """Each subject's rows of the matrix, with a column of ones before them."""
    matrix, subject = np.asarray(design.matrix, float), np.asarray(study.subject)
    matrix = np.concatenate([np.ones((*matrix.shape[:-1], 1)), matrix], axis=-1)
    return [matrix[subject == x].reshape(-1, matrix.shape[-1]) for x in range(subject.max() + 1)]


def require_within(study: Study, subjects: list[Any]) -> None:
    for design in study.designs.values():
        for label, rows in zip(subjects, _by_subject(study, design), strict=True):
            start = f"formula '{design.coding}', subject {label}"
            require_apart(rows[:, 1:], design.names, start, "; use partial or complete pooling")


def without_slopes(study: Study) -> tuple[Study, list[Slope]]:
    """Take out the terms that no subject can tell from an earlier one, such as age."""
    designs, slopes = {}, []
    for parameter, design in study.designs.items():
        rows, names, kept = _by_subject(study, design), (parameter, *design.names), [0]
        for term in range(1, len(names)):
            for other in kept:
                factors = np.array(
                    [x[:, term] @ x[:, other] / (x[:, other] @ x[:, other] or 1) for x in rows]
                )
                rest = max(
                    abs(x[:, term] - k * x[:, other]).max()
                    for x, k in zip(rows, factors, strict=True)
                )
                if rest < 1e-4 * design.sizes[term - 1]:
                    slopes.append(
                        Slope(names[term], parameter, names[other], design.sizes[term - 1], factors)
                    )
                    break
            else:
                kept.append(term)
        designs[parameter] = design.with_terms([x - 1 for x in kept[1:]])
    return dataclasses.replace(study, designs=designs), slopes


def within_supports(study: Study, space: Space) -> Study:
    """A formula keeps its parameter within the support of its prior."""
    designs, supports = dict(study.designs), dict(zip(space.names, space.supports, strict=True))
    for name in designs.keys() & supports.keys():
        low, high = bounds_of(supports[name]) or designs[name].ends
        designs[name] = dataclasses.replace(designs[name], ends=(float(low), float(high)))
    return dataclasses.replace(study, designs=designs)


def in_units(study: Study, space: Space, by_subject: bool) -> Space:
    """A coefficient's unit is its parameter's, over a usual change in its term.

    With `by_subject`, each subject's default prior follows the changes in its own rows.
    """
    origin, unit = np.array(space.origin, float), np.array(space.unit, float)
    priors, owners = list(space.priors), space.owners
    for parameter, design in study.designs.items():
        own = unit[owners.index(parameter)] if parameter in owners else 1
        widths = COEFFICIENT_SD * own / np.array(design.sizes)
        if by_subject:
            sizes = np.array([list(map(usual_change, x.T[1:])) for x in _by_subject(study, design)])
            widths = COEFFICIENT_SD * _units_by_subject(space, parameter, own) / sizes.T
        for name, size, width in zip(design.names, design.sizes, widths, strict=True):
            if name in owners:
                place, index = owners.index(name), space.names.index(name)
                origin[place], unit[place] = 0, own / size
                if getattr(priors[index], "unitless", False):
                    sd = jnp.asarray(width, float)
                    priors[index] = RawNormal(jnp.zeros_like(sd), sd, unitless=True)
    return dataclasses.replace(space, priors=tuple(priors)).rescaled(origin, unit)


def _units_by_subject(space: Space, parameter: str, shared: float) -> Any:
    """Those of a real number whose default prior was fitted to each subject."""
    prior: Any = dict(zip(space.names, space.priors, strict=True)).get(parameter)
    if getattr(prior, "from_data", False) and space.linear()[space.owners.index(parameter)]:
        return np.asarray(prior.sd, float) / REAL_SD
    return shared


def with_slopes(
    population: Population, slopes: list[Slope], given: Mapping[str, Any]
) -> Population:
    space, entries, units = population.means, {}, []
    loadings = np.zeros((*population.loadings.shape[:2], len(slopes)))
    for index, (name, parameter, target, size, factors) in enumerate(slopes):
        if not {parameter, target} <= set(space.names):
            raise InputError(f"{name} is an effect on {target}, which must then be free")
        own, theirs = (float(space.unit[space.owners.index(x)]) for x in (parameter, target))
        leaf = Leaf(jnp.zeros(()), "real", True, (0.0, COEFFICIENT_SD * own / size))
        prior, support = prior_of(name, leaf, given.get(name))
        if np.isfinite(bounds_of(support) or 0).any():
            raise InputError(f"under partial pooling, the prior of {name} must cover all numbers")
        entries[name] = prior, support, ()
        units.append(own / size)
        loadings[:, space.owners.index(target), index] = factors * units[-1] / theirs
    space = Space.of(entries).rescaled(np.zeros(len(units)), np.array(units))
    return dataclasses.replace(population, slopes=space, loadings=jnp.asarray(loadings, float))


def doubt_pooling(study: Study, pooling: str) -> list[str]:
    """For draws, which follow the model as it was posed."""
    if pooling != "complete" or not study.designs or not np.max(study.subject):
        return []
    return [
        "Complete pooling takes all subjects to be alike, so the contrasts' intervals are too "
        'narrow if they differ. Use `pooling="partial"`.'
    ]

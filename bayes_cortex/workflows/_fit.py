"""Fit one model to a task."""

import dataclasses
from contextlib import nullcontext
from os import PathLike
from typing import Any

import bayes_cortex as bc
from bayes_cortex.fitting._fit import USUAL_METHOD, as_method
from bayes_cortex.storage._files import as_path
from bayes_cortex.workflows import _options
from bayes_cortex.workflows._candidates import Model, candidates_of, response_of
from bayes_cortex.workflows._options import Options, Show, as_list, quiet
from bayes_cortex.workflows._outputs import claimed, require_apart
from bayes_cortex.workflows._resume import code_of


def fit(
    task: bc.Task,
    model: Model,
    *,
    save: str | PathLike[str] | None = None,
    show: Show = quiet,
    **options: Any,
) -> bc.Fit:
    """Fit a model that is named, or your own, to a task's trials.

    Args:
        task: With its trials, as from `read_task`.
        model: A name, as in `Task.model`, or an updater.
        save: A file for the fit. It is claimed before the fit begins.
        show: Called with the fit before it is saved. `print` will do.
        **options: Those of `Task.model`, `Task.response` and `bc.fit`. Here `response` may be a
            list of two; `free` adds to the usual parameters; `values` maps parameters to their
            starting values; and `fixed` may map them to the values to hold.
    """
    method_of(options)
    path = None if save is None else as_path(save)
    with claimed(path, ".safetensors") if path else nullcontext():
        if path:
            code = code_of(task, model, *as_list(options.get("response")))
            require_apart([path], task._path, code)
        response = response_of(task, options)
        (candidate,) = candidates_of(task, {"": model}, response, options).values()
        show(found := candidate.fit(task, options))
        if path:
            bc.save(path, found)
    return found


def method_of(options: Options) -> bc.inference.Method:
    """Refuse sizes that are too large, or that the method would ignore."""
    _options.require_within_limits(options)
    method = as_method(options.get("method", USUAL_METHOD))
    fields = {field.name for field in dataclasses.fields(method)}
    sizes = {"starts", "chains", "warmup", "draws", "target_accept", "steps", "batch_size"}
    _options.refuse(options.keys() & sizes - fields, f"with `method={method.name!r}`")
    return method

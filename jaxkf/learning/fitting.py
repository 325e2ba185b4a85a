"""The public calls that fit a model to data."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxkf.estimation import verbs
from jaxkf.estimation.unseen import warn_of_idle_inputs
from jaxkf.filters.particles import Particles
from jaxkf.learning.annealing import Annealing
from jaxkf.learning.driver import Settings, run_fit
from jaxkf.learning.em import ExpectationMaximization, check_em
from jaxkf.learning.free_fields import FreeFields, free_fields
from jaxkf.learning.free_modes import FreeModes, free_modes
from jaxkf.learning.free_parameters import FreeNames, FreeParameters, free_names, free_parameters
from jaxkf.learning.kinds import Data, check_data
from jaxkf.learning.objective import by_member
from jaxkf.learning.optimizers import Descent, Lbfgs
from jaxkf.learning.preparation import Family, FreeTree, prepare_fit
from jaxkf.learning.result import Fit
from jaxkf.learning.screening import prepare_robust_fit
from jaxkf.learning.search import Method
from jaxkf.learning.varying import FreeVarying, Varying, free_varying
from jaxkf.models.components import Structured
from jaxkf.models.fields import broadcast_batches
from jaxkf.models.named import Parameterized
from jaxkf.models.sampled import NonGaussian
from jaxkf.models.switching import Switching
from jaxkf.support.inputs import check_count, check_key, on_device
from jaxkf.support.reporting import has_failed


def fit(
    model: Any,
    y: Any,
    u: Any = None,
    *,
    learn: Any = None,
    method: Any = "lbfgs",
    pool: bool | None = None,
    starts: int | None = None,
    max_iterations: int | None = None,
    batch_size: int | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Estimate fields or parameters of `model` by maximum likelihood.

    `learn` maps each field to be estimated to "full", "diagonal", "scale" (one factor that
    multiplies the given value), a boolean mask of its free entries, or for a noise a `Varying`. The
    default is all of `Q`, `R` and any `S`. Covariances stay positive semidefinite. The name of a
    sensor stands for its `R`, and "R" for those of all. A model from `kf.models` learns its `free`
    parameters, or those that `learn` lists. A `Switching` model learns its "transitions" by
    default, with the free parameters of any mode that lacks values. Each mode gets its own estimate
    of a field or a named parameter in `learn`, and "Q[1]" frees that of one mode.

    - `method`: "lbfgs", "em" or an optax optimizer. L-BFGS takes over from EM after 200 steps
      without convergence. With `Particles` the likelihood is noisy, so Adam with a decreasing step
      size replaces L-BFGS.
    - `pool`: series that are pooled share their parameters. By default, each model of a batch is
      fitted to the series that broadcast to it. False fits every series separately, and True makes
      one fit to all of them.
    - `starts`: the number of searches, of which the best is kept. The first starts from the model's
      values or from a guess based on the data, whichever has the higher likelihood. For models from
      `kf.models` that often have local maxima, L-BFGS uses up to 8 by default. It also restarts
      once for each variance that ended near zero, with that variance dominant. `starts=1` turns
      both off.
    - `max_iterations`: by default 1,000, or 200 with `Particles`.
    - `batch_size`: the number of random series in each step of an optax optimizer.
    - `key`: seeds the extra starts and the minibatches.
    - `progress`: forces the progress bar on or off. By default, long fits in a terminal show it.
    - `options`: `form`, `devices`, `dt`, `times`, `approximation` and `outliers`, as in `filter`.

    A fit that does not converge has `converged=False` and gives a warning. `fit` works inside `jit`
    and `vmap`, but is not differentiable.
    """
    family = family_of(model, learn)
    data = check_data(family.model, y, u, **options)
    batch = batch_of(family, data, pool)
    if isinstance(family, FreeFields) and {"B", "D"} & dict(family.learn).keys():
        warn_of_idle_inputs(data.y, data.u, getattr(u, "columns", None), is_pooled=not batch)
    if isinstance(method, str) and method == "em":
        check_em(family)
        if any(options.get(name) is not None for name in ("outliers", "approximation")):
            raise ValueError(
                'method="em" takes neither outliers= nor approximation=. Leave it out.'
            )
    is_exact = method == "lbfgs" and not isinstance(options.get("approximation"), Particles)
    named = family if isinstance(family, FreeParameters) and is_exact else None
    each_variance = named is not None and named.has_rival_variances and starts != 1
    if starts is None:
        starts = 1 if named is None else named.default_starts
    chosen = settings_of(method, max_iterations, starts, batch_size, key, progress, data, batch)
    chosen = chosen._replace(each_variance=each_variance)
    return _rerun(_fit(family, family.model, data, batch, chosen), u, options)


def fit_parameters(
    build: Callable[[PyTree], Any],
    params: PyTree,
    y: Any,
    u: Any = None,
    *,
    penalty: Callable[[PyTree], Array] | None = None,
    method: Any = "lbfgs",
    pool: bool = True,
    starts: int = 1,
    max_iterations: int | None = None,
    batch_size: int | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Maximize `log p(y | build(params)) - penalty(params)` over the floats in `params`.

    `params` is any pytree, such as a dictionary or an equinox network, and holds the starting
    values. `build` maps it to a model, and must keep the covariances valid, for example by using
    `exp`. The penalty `-log p(params)` gives the maximum a posteriori estimate under that prior.

    All series share one set of parameters, unless `pool=False`. The other arguments are as in
    `fit`. To reuse the compiled code, pass the same `build` and `penalty` objects again, not new
    lambdas.
    """
    if not callable(build):
        raise TypeError("build must be a function from params to a model. For a model use fit.")
    if isinstance(method, str) and method == "em":
        raise ValueError('method="em" needs the fields of a model: use fit, or another method.')
    params = jax.tree.map(lambda x: jax.numpy.asarray(x) if _is_float(x) else x, params)
    if not any(map(eqx.is_inexact_array, jax.tree.leaves(params))):
        raise ValueError("params holds no floating-point number to learn. Write 1.0 for 1.")
    model = build(params)
    if not isinstance(model, eqx.Module):
        raise TypeError(f"build must return a model, but returned a {type(model).__name__}.")
    data = check_data(model, y, u, **options)
    if not pool and getattr(model, "batch_shape", None):
        raise ValueError("With pool=False, build must return a model without batch axes.")
    if not pool and isinstance(model, NonGaussian):
        raise ValueError("A NonGaussian has no batch axes. In place of pool=False, fit in a loop.")
    batch = _batch(model, data, bool(pool))
    chosen = settings_of(method, max_iterations, starts, batch_size, key, progress, data, batch)
    family = FreeTree(
        build, params, penalty, isinstance(chosen.method, Lbfgs | Annealing), len(batch)
    )
    return _rerun(_fit(family, model, data, batch, chosen), u, options)


def _rerun(found: Fit, u: Any, options: dict[str, Any]) -> Fit:
    """Run the filter as it was asked for: the search softens a gate, and heeds no warning of a lost
    target or of collapsed particles."""
    if options.get("outliers") is None and not isinstance(options.get("approximation"), Particles):
        return found
    # A member that could not be fitted has been reported, and would fail again.
    is_fitted = ~jnp.isnan(found.log_likelihood)
    run = (
        verbs.log_likelihood if not has_failed(is_fitted) else eqx.filter_jit(verbs.log_likelihood)
    )
    terms, batch = run(found.model, found._readings, u, **options), found.log_likelihood.shape
    return dataclasses.replace(
        found, log_likelihood=jnp.sum(by_member(terms, batch, 0), axis=1).reshape(batch)
    )


def _fit(family: Family, model: Any, data: Data, batch: tuple[int, ...], chosen: Settings) -> Fit:
    if math.prod(batch) >= math.prod(data.y.shape[:-2]):
        # No series are pooled, so other gaps in new data need not compile anything.
        data.options.pop("same_gaps", None)
    diffuse = sum(getattr(model, "diffuse", ()))
    prepare = prepare_fit if data.options.get("outliers") is None else prepare_robust_fit
    return run_fit(prepare(in_precision(family, data), data, batch, diffuse), chosen, diffuse)


def in_precision(family: Any, data: Data) -> Any:
    def cast(leaf: Any) -> Any:
        return on_device(leaf, data.y.dtype) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(cast, family)


def batch_of(family: Any, data: Data, pool: bool | None) -> tuple[int, ...]:
    batch = _batch(family.model, data, pool)
    if pool and (batched := family.batched()):
        raise ValueError(
            f"pool=True learns one {batched[0]} for all series, but it has batch axes."
        )
    if isinstance(family, FreeVarying):
        family.check(data, batch)
    return batch


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float | np.floating) or eqx.is_inexact_array(leaf)


def _batch(model: Any, data: Data, pool: bool | None) -> tuple[int, ...]:
    """The shape of the batch of separate fits."""
    own = tuple(getattr(model, "batch_shape", ()))
    if pool is None or pool:
        return () if pool else own
    inputs = () if data.u is None else data.u.shape[:-2]
    return broadcast_batches({"the model": own, "y": data.y.shape[:-2], "u": inputs})


def family_of(
    model: Any, learn: Any
) -> FreeFields | FreeParameters | FreeNames | FreeModes | FreeVarying:
    if isinstance(model, Switching):
        return free_modes(model, learn)
    if isinstance(model, NonGaussian):
        raise TypeError("A NonGaussian has no fields to learn. Build it in fit_parameters.")
    if isinstance(model, Structured):
        if not isinstance(learn, Mapping):
            return free_parameters(model, learn)
        model = model.replace()
    elif isinstance(model, Parameterized):
        if not isinstance(learn, Mapping):
            return free_names(model, learn)
        model = model.replace()
    elif not isinstance(model, eqx.Module):
        raise TypeError(f"model must be a model, and comes first, but is a {type(model).__name__}.")
    if isinstance(learn, Mapping) and any(isinstance(each, Varying) for each in learn.values()):
        return free_varying(model, learn)
    # Moving Q and R around a fixed S could leave their joint covariance indefinite.
    noise = "QR" if getattr(model, "S", None) is None else "QRS"
    return free_fields(model, dict.fromkeys(noise, "full") if learn is None else learn)


def settings_of(
    method: Any,
    max_iterations: int | None,
    starts: int,
    batch_size: int | None,
    key: PRNGKeyArray | None,
    progress: bool | None,
    data: Data,
    batch: tuple[int, ...],
) -> Settings:
    starts = check_count("starts", starts)
    if key is not None:
        check_key(key)
    elif starts > 1 or batch_size is not None:
        key = jax.random.key(0)
    chosen: Method
    if hasattr(method, "init") and hasattr(method, "update"):
        chosen = Descent(method, _check_batch_size(batch_size, data, batch), key)
    elif not isinstance(method, str) or method not in ("lbfgs", "em"):
        raise ValueError(
            f'method must be "lbfgs", "em" or an optax optimizer such as optax.adam(0.05), but is '
            f"{method!r}."
        )
    elif batch_size is not None:
        raise ValueError("batch_size needs an optax optimizer, such as method=optax.adam(0.05).")
    elif isinstance(data.options.get("approximation"), Particles):
        chosen = Annealing(check_count("max_iterations", max_iterations or 200))
        max_iterations = chosen.steps
    else:
        chosen = Lbfgs() if method == "lbfgs" else ExpectationMaximization()
    if max_iterations is None:
        max_iterations = 1000
    return Settings(chosen, check_count("max_iterations", max_iterations), starts, key, progress)


def _check_batch_size(size: int | None, data: Data, batch: tuple[int, ...]) -> int | None:
    if size is None:
        return None
    if batch or data.y.ndim < 3 or check_count("batch_size", size) > len(data.y):
        raise ValueError(
            f"batch_size={size} draws series for one pooled fit, so it needs pool=True and y of "
            f"shape (series, T, m) with that many series; y has {data.y.shape}."
        )
    return int(size)

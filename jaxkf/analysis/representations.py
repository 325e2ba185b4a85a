"""Other models of the same stationary process: backward in time, and driven by innovations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxkf.analysis.decomposition import Model, minimal_subspaces
from jaxkf.analysis.modes import default_rtol, reachable_subspace
from jaxkf.analysis.obstacles import first_failure, unstable_modes
from jaxkf.analysis.propagation import (
    check_signal,
    covariance_terms,
    stationary_cov,
    warn_if_unstable,
)
from jaxkf.analysis.stationary import stationary_prior
from jaxkf.analysis.steady import filter_obstacle, steady_state
from jaxkf.analysis.structure import for_each_member, on_host
from jaxkf.analysis.system import (
    as_covariance,
    full,
    identities,
    is_continuous,
    noise_cov,
    noise_parts,
    precision,
    variances,
)
from jaxkf.analysis.transitions import Lags, markov_parameters
from jaxkf.linalg.matrices import epsilon, safe_sqrt
from jaxkf.models.dense import Dense, check_constant, check_intensity
from jaxkf.models.linear import StateSpace
from jaxkf.models.members import (
    Matrices,
    congruent,
    joined,
    nan_unless,
    product,
    solve_semidefinite,
    unchecked,
)
from jaxkf.support.reporting import Result, has_failed, warn_if_failed


class InnovationForm(Result):
    """A `model` whose only noise is the innovation `e`, and whose state is the Kalman prediction.

        x[t+1] = A x[t] + ... + predictor_gain e[t]
        y[t]   = C x[t] + ... + e[t]

    `innovation_cov` is the covariance of `e`. `ok` is False where there is no such form.
    """

    model: StateSpace
    predictor_gain: Float[Array, "*batch n m"]
    innovation_cov: Float[Array, "*batch m m"]
    ok: Bool[Array, "*batch"]


class StochasticStructure(Result):
    """Whether a stationary model has more states than its readings need."""

    observable: np.ndarray
    """Different states imply different distributions of the future readings."""
    reconstructible: np.ndarray
    """Different states imply different distributions of the past readings."""
    minimal: np.ndarray
    """No model with fewer states gives the same process."""
    order: np.ndarray
    """The number of states of a minimal one."""


def backward(model: Model) -> Model:
    """The stationary process with time reversed: a model of `y[::-1]`.

        x[t] = Ab x[t+1] + wb[t]        y[t] = Cb x[t+1] + vb[t]
        Ab = P A' P^-1                  Cb = (A P C' + S)' P^-1

    `P` is the stationary covariance, so the model must be stable, and it must have no inputs. The
    noises `wb[t]` and `vb[t]` are independent of `x[t+1]` and later states. Note that `y[t]` is
    paired with `x[t+1]`, not `x[t]`. In continuous time `Cb = (P C' + S)' P^-1`, `Q` and `R` are
    unchanged, and `S` changes sign.
    """
    check_constant(model, "backward")
    if model.input_size:
        raise ValueError(
            "backward needs a model without inputs: pass model.replace(B=None, D=None)."
        )
    result, ok = _backward(model)
    warn_if_unstable(model, ok, "backward")
    return result


def is_time_reversible(
    model: StateSpace, *, of: str = "observations", rtol: float | None = None
) -> Bool[Array, "*batch"]:
    """Whether the stationary process looks the same backward: every autocovariance is symmetric.

    For `of="states"` that is detailed balance, `A P = P A'`. `rtol` bounds the asymmetry of the
    correlations, and is by default the square root of the machine precision.
    """
    check_constant(model, "is_time_reversible", "ACQRS")
    check_signal(of)
    rtol = float(np.finfo(precision(model)).eps) ** 0.5 if rtol is None else rtol
    reversible, ok = _is_reversible(model, rtol, of)
    warn_if_unstable(model, ok, "is_time_reversible")
    return reversible


def innovation_form(model: StateSpace) -> InnovationForm:
    """The equivalent model whose state is the steady-state Kalman filter's prediction.

        Q = K F K'        S = K F        R = F

    `K` is the predictor gain and `F` the innovation covariance. The new `P0` is the old one minus
    the steady `predicted_cov`, so the distribution of the readings is exactly the same. If that
    difference is not positive semidefinite, the new `P0` is zero, and the distribution of the first
    readings differs.
    """
    check_constant(model, "innovation_form")
    check_intensity(model, "innovation_form")
    result = _innovation_form(model)
    if has_failed(result.ok):
        warn_if_failed(result.ok, "innovation_form", filter_obstacle(model, result.ok))
    return result


def stochastic_structure(model: StateSpace, *, rtol: float | None = None) -> StochasticStructure:
    """Stochastic observability, reconstructibility and minimality of the stationary process.

    Restricted to the states that the noise reaches, the first two are the observability of `(A, C)`
    and the controllability of `(A, A P C' + S)`, where `P` is the stationary covariance. A model is
    minimal if it has both and the noise reaches every state.

    The model must be stable. See `controllability` for `rtol`. It does not run under `jit`, `vmap`
    or `grad`.
    """
    system = on_host(model, "stochastic_structure", rtol)
    G, size, ok = _future_loading(model)
    if has_failed(ok):
        modes = unstable_modes(first_failure(ok, model.A)[0], is_continuous(model))
        raise ValueError(f"stochastic_structure needs a stable model, but A has the modes {modes}.")
    tight = rtol or default_rtol(np.zeros(system.A.shape[-2:], system.A.dtype))
    # G comes from a Lyapunov equation, so it is less accurate than the model.
    loose = rtol or tight**0.8

    def member(*matrices: np.ndarray) -> tuple[bool, bool, bool, int]:
        A, C, Q, G = (np.asarray(matrix, float) for matrix in matrices)
        support, seen = minimal_subspaces(A, Q, C, tight)
        past = len(reachable_subspace(A, G, loose).kept)
        order = len(minimal_subspaces(A, G, C, loose)[1].kept)
        return not len(seen.dropped), past == len(support.kept), order == len(A), order

    G = np.where(np.abs(np.asarray(G)) > loose * np.asarray(size), G, 0)
    found = np.array(for_each_member(member, system.A, system.C, system.Q, G), int)
    *flags, order = np.moveaxis(found.reshape(*model.batch_shape, 4), -1, 0)
    return StochasticStructure(*(np.asarray(flag > 0) for flag in flags), np.asarray(order))  # type: ignore[call-arg]


@jax.jit
def _future_loading(model: StateSpace) -> tuple[Matrices, Matrices, Array]:
    """`G`, and the size of the terms that it sums."""
    system, continuous = full(model), is_continuous(model)
    P, ok = stationary_cov(system.A, system.Q, continuous)
    deviations = safe_sqrt(variances(P))[..., None]
    sizes = Dense._make(map(jnp.abs, system)), deviations * deviations.mT
    return covariance_terms(system, P, continuous)[0], covariance_terms(*sizes, continuous)[0], ok


@jax.jit
def _backward(model: Model) -> tuple[Model, Array]:
    system, continuous, size = full(model), is_continuous(model), model.state_size
    stationary = stationary_prior(model)
    P, mean = as_covariance(stationary.cov)[0], stationary.mean[..., None]
    G, variance = covariance_terms(system, P, continuous)
    cross = joined([[product(system.A, P), G]])
    regression = solve_semidefinite(P, cross).mT
    if continuous:
        noise = noise_cov(system._replace(S=-system.S))
    else:
        seen = product(P, system.C.mT)
        joint = joined([[P, seen], [seen.mT, variance]])
        noise = as_covariance(joint - product(regression, cross), joint)[0]
    levels = joined(
        [[0 * mean if continuous else mean], [product(system.C, mean) + system.obs_offset]]
    )
    offsets = (levels - product(regression, mean))[..., 0]
    Q, R, S = noise_parts(noise, size)
    shifted = model.state_offset is not None
    fields = {
        "A": regression[..., :size, :],
        "C": regression[..., size:, :],
        "Q": Q,
        "R": R,
        "S": None if continuous and model.S is None else S,
        "state_offset": offsets[..., :size] if shifted else None,
        "obs_offset": offsets[..., size:] if shifted or model.obs_offset is not None else None,
        "m0": mean[..., 0],
        "P0": P,
    }
    fields = nan_unless(stationary.ok, fields)
    return unchecked(type(model), model, **fields, diffuse=(False,) * size), stationary.ok


@jax.jit(static_argnums=2)
def _is_reversible(model: StateSpace, rtol: Array, of: str) -> tuple[Array, Array]:
    system, continuous, size = full(model), is_continuous(model), model.state_size
    P, ok = stationary_cov(system.A, system.Q, continuous)
    G, variance = covariance_terms(system, P, continuous)
    A, C = system.A, system.C
    if of == "states":
        C, G, variance = identities(P), P if continuous else product(A, P), P
    # The asymmetry obeys a recursion of order 2 n, so that many lags decide.
    lags = Lags(jnp.arange(1, 2 * size + 1), (2 * size).bit_length())
    if continuous:
        # Lags grow geometrically from the fastest time scale, to meet the slow modes too.
        A = A / -jnp.trace(A, axis1=-2, axis2=-1)[..., None, None]
        lags = Lags(jnp.geomspace(0.5, epsilon(A) ** -0.5, 2 * size + 16, dtype=A.dtype), None)
    covs = markov_parameters(A, G, C, variance, lags)
    deviations = safe_sqrt(variances(variance))[..., None, :, None]
    symmetric = jnp.abs(covs - covs.mT) <= rtol * deviations * deviations.mT
    return jnp.all(symmetric, axis=(-3, -2, -1)), ok


@jax.jit
def _innovation_form(model: StateSpace) -> InnovationForm:
    steady, prior = steady_state(model), full(model).P0
    K, F = steady.predictor_gain, steady.innovation_cov
    fields = {"Q": congruent(K, F), "S": product(K, F), "R": F}
    if model.P0 is not None:
        finite = np.outer(*[~np.array(model.diffuse)] * 2)
        rest, valid = as_covariance(jnp.where(finite, prior - steady.predicted_cov, 0), prior)
        fields["P0"] = jnp.where(valid[..., None, None], rest, 0)
    return InnovationForm(unchecked(type(model), model, **fields), K, F, steady.ok)

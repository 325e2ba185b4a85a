"""A steady-state LQG controller: its routines, its header and its source."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxkf.app.export.routines import Routine
from jaxkf.app.export.sources import Unit, enumeration, numbered
from jaxkf.control.controller import Controller, ControllerState
from jaxkf.models.switching import has_clock


def check_steady(controller: Controller) -> None:
    if has_clock(controller.model):
        raise ValueError(
            "A continuous controller has no steps. Design one for discretize(model, dt=...)."
        )
    if controller.steps is not None:
        raise ValueError("Only steady gains are exported. Call lqg without horizon=.")
    if not controller.ok:
        raise ValueError("The design of this controller has failed, so it has no gains.")


def reading_size(controller: Controller) -> int:
    model = controller.model
    return model.state_size if controller.information == "state" else model.obs_size


def start_of(controller: Controller, dtype: np.dtype) -> np.ndarray:
    return np.asarray(controller.start().mean, dtype)


def routines(controller: Controller, dtype: np.dtype) -> dict[str, Routine]:
    def at(arrays: dict[str, PyTree]) -> ControllerState:
        return ControllerState(arrays["state"], jnp.zeros((), int))

    def step(arrays: dict[str, PyTree]) -> dict[str, PyTree]:
        (mean, _), u = controller.step(at(arrays), arrays["y"])
        return {"state": mean, "input": u, "ok": jnp.all(jnp.isfinite(jnp.hstack([mean, u])))}

    state = {"state": start_of(controller, dtype)}
    return {
        "step": Routine(step, state | {"y": np.zeros(reading_size(controller), dtype)}),
        "planned": Routine(lambda arrays: {"out": controller.planned(at(arrays))}, state),
        "mean": Routine(lambda arrays: {"out": arrays["state"]}, state),
    }


def header(unit: Unit, controller: Controller) -> str:
    name, upper, model = unit.name, unit.upper, controller.model
    about = (
        f"An LQG controller with steady gains, in {unit.dtype.name}. Call {name}_init, and then "
        f"{name}_step once in each sampling period."
    )
    seen = "the state" if controller.information == "state" else "a measurement"
    sizes = [
        (f"{upper}_STATES", model.state_size, "entries of the mean"),
        (f"{upper}_MEASUREMENTS", reading_size(controller), f"entries of y, which is {seen}"),
        (f"{upper}_INPUTS", model.input_size, "entries of u"),
    ]
    codes = [(f"{upper}_OK", 0, ""), (f"{upper}_FAILED", 1, "y or a result is infinite")]
    states = model.state_names or ()
    constants = [
        enumeration("Sizes.", sizes),
        enumeration("What a step returns. One that fails changes neither u nor the mean.", codes),
        numbered("The entries of the mean.", f"{upper}_STATE_", states, range(len(states))),
    ]
    declarations = f"""typedef struct {{
{unit.private_members(["step"])}
}} {name}_controller;

/* Start from the mean of the model's prior. */
void {name}_init({name}_controller *f);

/* Write the input u for this step's y. NaN is a missing entry, to which the gains do not adapt. */
int {name}_step({name}_controller *f, const {name}_real *y, {name}_real *u);

/* Write the input that the earlier measurements alone call for. If u acts on y at once, measure y
 * while this input is applied. */
void {name}_planned(const {name}_controller *f, {name}_real *out);

/* Write the state that is predicted for the next step. */
void {name}_mean(const {name}_controller *f, {name}_real *out);
"""
    return unit.header(about, constants, declarations)


def source(unit: Unit) -> str:
    name, upper = unit.name, unit.upper
    getters = "".join(
        f"\nvoid {name}_{verb}(const {name}_controller *f, {name}_real *out)\n"
        f"{{\n    (void)f;\n{unit.call(verb, {}, owns_scratch=True)}\n}}\n"
        for verb in ("planned", "mean")
    )
    return unit.source(f"""void {name}_init({name}_controller *f)
{{
    f->state[0] = f->state[1] = {name}_start;
    f->side = 0;
}}

int {name}_step({name}_controller *f, const {name}_real *y, {name}_real *u)
{{
    unsigned char ok;
    {name}_real input[{upper}_INPUTS];
    (void)y;
{unit.call("step", {"ok": "&ok"})}
    if (!ok) return {upper}_FAILED;
    f->side = 1 - f->side;
    for (int k = 0; k < {upper}_INPUTS; k++) u[k] = input[k];
    return {upper}_OK;
}}
{getters}""")

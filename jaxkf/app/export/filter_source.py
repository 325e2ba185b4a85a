"""The header and the source of a filter."""

from typing import Any

from jaxkf.app.export import words
from jaxkf.app.export.filters import Filtering
from jaxkf.app.export.sources import Unit, comment, enumeration, numbered
from jaxkf.engine.fused import c
from jaxkf.estimation.live_sensors import ByName
from jaxkf.models.switching import Switching, has_clock, modes_of

_STEPS = ("update", "predict", "reset", "check")
_FORMS = {"standard": "the standard form", "joseph": "Joseph's form"}
_FORMS["factored"] = "the factored (square-root) form, which stays positive semidefinite"


def sensors_of(filtering: Filtering) -> dict[str, tuple[str, slice]]:
    """By the end of each one's identifier: its name, and its entries in the whole measurement."""
    places = ByName.of(filtering.model).places
    own = ((name, entries) for name, (entries, _) in places.items())
    return dict(zip(words.identifiers(places), own, strict=True))


def header(unit: Unit, filtering: Filtering) -> str:
    name, upper, model = unit.name, unit.upper, filtering.model
    about = (
        f"A Kalman filter in {unit.dtype.name}, with its covariance in {_FORMS[filtering.form]}. "
        f"Call {name}_init, then {name}_update for each measurement and {name}_predict between "
        "them. The first estimate describes the state at the first measurement. Matrices are "
        "stored row by row. Filters share nothing, and one can be copied by assignment."
    )
    sizes = [
        (f"{upper}_STATES", model.state_size, "entries of the mean"),
        (f"{upper}_ERRORS", model._errors, "rows of the covariance"),
        (f"{upper}_MEASUREMENTS", model.obs_size, "entries of y"),
        (f"{upper}_INPUTS", filtering.inputs, "entries of u"),
    ]
    if isinstance(model, Switching):
        sizes.append((f"{upper}_MODES", len(model.models), "of the multiple model filter"))
    codes = [
        (f"{upper}_OK", 0, "also if there was no measurement, or it was rejected as an outlier"),
        (f"{upper}_FAILED", 1, "an argument, Q or R is not valid, or a result is not finite"),
    ]
    states = model.state_names or ()
    sensors = sensors_of(filtering).values()
    constants = [
        enumeration("Sizes.", sizes),
        enumeration("What a step returns. One that fails leaves the estimate as it was.", codes),
        numbered("The entries of the mean.", f"{upper}_STATE_", states, range(len(states))),
        numbered(
            "The first entry of each sensor in y.",
            f"{upper}_SENSOR_",
            [each for each, _ in sensors],
            (entries.start for _, entries in sensors),
        ),
    ]
    return unit.header(about, constants, _struct(unit, filtering) + _prototypes(unit, filtering))


def _struct(unit: Unit, filtering: Filtering) -> str:
    real = f"{unit.name}_real"
    lines = []
    for name, array in filtering.settings.items():
        lines += [
            _about(name, filtering),
            f"{real} {name}{''.join(f'[{k}]' for k in array.shape)};",
        ]
    lines += [
        "/* Of the last measurement: its normalized innovation squared, its log-likelihood, and\n"
        "     * the weight that the outlier rule gave it, which is zero if it was rejected. */",
        f"{real} nis, log_likelihood, weight;",
        "/* Zero from the time that round-off may have spoilt the covariance. Export the filter\n"
        "     * in the factored form if that happens. */",
        "int is_accurate;",
    ]
    members = "".join(f"    {line}\n" for line in lines) + unit.private_members(_STEPS)
    return f"typedef struct {{\n{members}\n}} {unit.name}_filter;\n\n"


def _about(name: str, filtering: Filtering) -> str:
    if name == "window":
        return "/* The time over which a measurement is averaged. R is divided by it. */"
    modes: Any = modes_of(filtering.model)
    sizes = ", ".join("{0} by {0}".format(mode._stacks()[name].value.shape[-1]) for mode in modes)
    is_rate = has_clock(filtering.model) and (name == "Q" or "window" in filtering.settings)
    text = f"The {'intensity' if is_rate else 'covariance'} of the "
    text += "process noise" if name == "Q" else "measurement noise"
    text += f"{' in each mode' * (len(modes) > 1)}, {sizes}. It may be changed between steps. "
    text += "Only its lower triangle is read"
    text += (
        ", and of that only each sensor's block." if name == "R" and sensors_of(filtering) else "."
    )
    return comment(text).replace("\n", "\n    ")


def _prototypes(unit: Unit, filtering: Filtering) -> str:
    def inputs(verb: str) -> str:
        return "" if unit.routines[verb].reads("u") else " u is not read, and may be NULL."

    clock = "by the time dt" if has_clock(filtering.model) else "by one step. dt is not read"
    notes = {
        "init": "Start from the model's prior, with its Q and R.",
        "reset": "Go on from another mean and covariance, such as those of a first fix.",
        "update": f"Take in a measurement. NaN is a missing entry.{inputs('update')}",
        **{
            f"update_{word}": f"The same for the sensor {words.commented(name)} alone, whose y "
            f"has the size {entries.stop - entries.start}."
            for word, (name, entries) in sensors_of(filtering).items()
        },
        "predict": f"Predict ahead {clock}.{inputs('predict')}",
        "check": "Whether Q and R are positive semidefinite. A step looks only at their diagonals.",
        "mean": f"Write the {unit.upper}_STATES entries of the estimate.",
        "cov": f"Write its covariance, with {unit.upper}_ERRORS rows and columns."
        + " It is infinite for states that are still diffuse." * filtering.is_diffuse,
        "probabilities": f"Write the probabilities of the {unit.upper}_MODES modes.",
    }
    verbs = (verb for verb in notes if verb != "probabilities" or verb in unit.routines)
    return "\n".join(f"{comment(notes[verb])}\n{_signature(unit, verb)};\n" for verb in verbs)


def _signature(unit: Unit, verb: str) -> str:
    real, own = f"{unit.name}_real", f"{unit.name}_filter *f"
    kind, parameters = {
        "init": ("void", own),
        "reset": ("int", f"{own}, const {real} *mean, const {real} *cov"),
        "update": ("int", f"{own}, const {real} *y, const {real} *u"),
        "predict": ("int", f"{own}, const {real} *u, {real} dt"),
        "check": ("int", own),
    }.get(verb.partition("_")[0], ("void", f"const {own}, {real} *out"))
    return f"{kind} {unit.name}_{verb}({parameters})"


def source(unit: Unit, filtering: Filtering) -> str:
    name, upper, real = unit.name, unit.upper, f"{unit.name}_real"
    places = {"ok": "&ok", "accurate": "&accurate", "dt": "&dt", "window": "&f->window"}
    places |= {k: f"f->{k}" + "[0]" * (a.ndim > 1) for k, a in filtering.settings.items() if a.ndim}
    taken = f"    if (!ok) return {upper}_FAILED;\n    f->side = 1 - f->side;"
    bodies = {
        "init": _initialization(unit, filtering),
        "reset": f"""    unsigned char ok;
{unit.call("reset", places)}
{taken}
    f->is_accurate = 1;
    return {upper}_OK;""",
        "update": f"""    unsigned char ok, accurate;
    {real} figures[3];
    int k = 0;
    (void)u;
    while (k < {upper}_MEASUREMENTS && y[k] != y[k]) k++;
    if (k == {upper}_MEASUREMENTS) return {upper}_OK;
{unit.call("update", places)}
{taken}
    f->nis = figures[0];
    f->log_likelihood = figures[1];
    f->weight = figures[2];
    f->is_accurate = accurate;
    return {upper}_OK;""",
        **{
            f"update_{word}": f"""    {real} all[{upper}_MEASUREMENTS];
    int k;
    for (k = 0; k < {upper}_MEASUREMENTS; k++) all[k] = NAN;
    for (k = 0; k < {entries.stop - entries.start}; k++) all[{entries.start} + k] = y[k];
    return {name}_update(f, all, u);"""
            for word, (_, entries) in sensors_of(filtering).items()
        },
        "predict": f"""    unsigned char ok;
    (void)u;
    (void)dt;
{unit.call("predict", places)}
{taken}
    return {upper}_OK;""",
        "check": f"""    unsigned char ok;
    (void)f;
{unit.call("check", places)}
    return ok ? {upper}_OK : {upper}_FAILED;""",
    }
    for verb in unit.routines:
        bodies.setdefault(verb, unit.call(verb, places, owns_scratch=True))
    return unit.source(
        "\n".join(f"{_signature(unit, k)}\n{{\n{v}\n}}\n" for k, v in bodies.items())
    )


def _initialization(unit: Unit, filtering: Filtering) -> str:
    tables, lines = [], [f"f->state[0] = f->state[1] = {unit.name}_start;", "f->side = 0;"]
    for name, array in filtering.settings.items():
        if not array.ndim:
            lines.append(f"f->{name} = {c.literal(array[()])};")
            continue
        tables.append(f"static const {unit.name}_real {name}[] = {c.initializer(array, ' ' * 8)};")
        length = array.shape[-1]
        entry = f"[k / {length}][k % {length}]" if array.ndim > 1 else "[k]"
        lines.append(f"for (int k = 0; k < {array.size}; k++) f->{name}{entry} = {name}[k];")
    lines += ["f->nis = f->log_likelihood = 0;", "f->weight = 1;", "f->is_accurate = 1;"]
    return "\n".join(f"    {line}" for line in tables + lines)

"""`jaxkf export`, which writes the filter or the controller of a model file as C."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

from jaxkf.app.command import outputs
from jaxkf.app.command.job import read_model
from jaxkf.app.command.studies import cost_of
from jaxkf.app.export.folder import export_c
from jaxkf.app.export.words import identifiers
from jaxkf.app.tables.dialect import Doubt
from jaxkf.control.design import lqg
from jaxkf.models.discretization import discretize
from jaxkf.models.switching import has_clock

_FLAGS = {
    "Pass overwrite=True": "Add --overwrite",
    "export_c needs dt=": "it needs --dt",
    "dt= needs": "--dt needs",
    "discretize(model, dt=...)": "a step with --dt",
}


def export_command(args: Namespace) -> int:
    path, note = args.file or args.model, outputs.notes(args)
    file = read_model(path)
    own: Any = file.model
    options = {"outliers": args.outliers, "form": args.form, "dt": args.dt}
    if args.lqg:
        if has_clock(own) and args.dt:
            own, options["dt"] = discretize(own, dt=args.dt), None
        own = lqg(own, cost_of(args, file), information=args.information)
    elif args.state_cost is not None or args.input_cost is not None:
        raise ValueError("A cost is for a controller. Add --lqg.")
    if file.data.log or file.data.latitude:
        given = "logarithms" if file.data.log else "metres north and east, not degrees"
        note(Doubt(f"The model is of {given}, so that is what the C code must be given."))
    options |= {"name": args.name or _name_for(path), "precision": args.precision}
    try:
        paths = export_c(own, args.out, overwrite=args.overwrite, **options)
    except (FileExistsError, ValueError) as error:
        message = re.sub("|".join(map(re.escape, _FLAGS)), lambda m: _FLAGS[m[0]], str(error))
        raise ValueError(message) from None
    note(f"Wrote {', '.join(each.name for each in paths)} in {args.out}. Run `make test` there.")
    return 0


def _name_for(path: str) -> str:
    (word,) = identifiers([Path(path).stem])
    return word if word[0].isalpha() else "kalman"

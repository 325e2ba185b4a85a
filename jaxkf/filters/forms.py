"""The form that a plan asks for."""

from jaxkf.filters.covariance import Covariance
from jaxkf.filters.factored import Factored
from jaxkf.filters.form import Form
from jaxkf.filters.guarded import Guarded
from jaxkf.models.systems.base import Plan

FORMS = ("auto", "standard", "joseph", "factored")


def form_of(plan: Plan) -> Form:
    if plan.form == "factored":
        return Factored(differentiable=plan.differentiable)
    if plan.form == "guarded":
        return Guarded(differentiable=False)
    return Covariance(joseph=plan.form == "joseph", predicts_only=plan.predicts_only)

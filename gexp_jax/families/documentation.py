"""What `help` shows of one family."""

from typing import Any

_EW = "(1 - exp(-(lam x)^beta))^alpha"
PRINTED = {
    "exponential": "F(x) = 1 - exp(-lam x)",
    "weibull": "F(x) = 1 - exp(-(lam x)^beta)",
    "ge": "F(x) = (1 - exp(-lam x))^alpha",
    "ew": f"F(x) = {_EW}",
    "ew-kundu-gupta": "F(x) = (1 - exp(-lam x^beta))^alpha",
    "ewg": f"F(x) = {_EW} / (1 - p (1 - {_EW}))",
    "eeg": "F(x) = (1 - exp(-lam x))^alpha / (1 - p (1 - (1 - exp(-lam x))^alpha))",
    "gamma": "f(x) = lam^alpha x^(alpha - 1) exp(-lam x) / gamma(alpha)",
    "lognormal": "f(x) = exp(-(log(x) - mu)^2 / (2 sigma^2)) / (x sigma sqrt(2 pi))",
    "prentice-gamma": (
        "f(x) = abs(Q)^(1 - 2/Q^2) exp((Q (log(x) - mu)/sigma - exp(Q (log(x) - mu)/sigma))/Q^2) "
        "/ (sigma x gamma(1/Q^2))"
    ),
    "signed-gompertz": "F(x) = 1 - exp(-(a/b) (exp(b x) - 1))",
}
"""The built-in families that are computed in another form, as papers print them."""


class FamilyHelp:
    """A `__doc__` that is the class's own text on the class, and a family's formula on that family."""

    def __init__(self, general: str | None) -> None:
        self.general = general

    def __get__(self, family: Any, _: Any = None) -> str | None:
        if family is None:
            return self.general
        values = family.space.constrain([0.5] * len(family.parameters))
        arguments = "".join(f", {name}={float(value):.2g}" for name, value in values.items())
        ranges = "\n".join(
            f"{name} : float\n    In {constraint}." for name, constraint in family.space.items()
        )
        known = "".join(f"{name} is fixed at {float(value):g}.\n" for name, value in family.fixed.items())
        formula = family.formula or f"a JAX {family.definition.main.role}"
        return (
            f"The {family.name} family of lifetime distributions, made from\n\n    {formula}\n\n{known}"
            f"`help(gx.Family)` describes its methods.\n\nParameters\n----------\n{ranges}\n\n"
            f"Examples\n--------\nWith this as `family`:\n\n>>> survival = family.sf(0.5{arguments})\n"
            f">>> times = family.sample(0, 50{arguments})\n"
        )

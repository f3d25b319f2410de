"""What the lab does and the filter does not know."""

from cmm.checks import NOT_NEGATIVE, at, check_parameter
from cmm.errors import InputError
from cmm.model.expression import Parameters, evaluate
from cmm.model.keys import PER_MODE, Imperfections
from cmm.model.signal import Real

SIZES = (*PER_MODE, "delay")


def sizes_of(lab: Imperfections, parameters: Parameters, modes: int) -> dict[str, list[Real]]:
    """Each imperfection's size for each mode, from a model's `imperfections`."""
    sizes = {}
    for name, check in (PER_MODE | {"delay": NOT_NEGATIVE}).items():
        given = getattr(lab, name)
        with at(name):
            if isinstance(given, list | tuple) and len(given) != modes:
                raise InputError(
                    f"lists {len(given)} values, and the model has {modes} mode(s); "
                    "give one for each mode, or one for all"
                )
            entries = given if isinstance(given, list | tuple) else [given] * modes
            sizes[name] = [evaluate(entry, parameters, check) for entry in entries]
    return sizes


def assumed_parameters(lab: Imperfections, parameters: Parameters) -> Parameters:
    """The parameters as the filter takes them. Their expressions see the true values."""
    assumed = dict(parameters)
    for name, source in lab.assumed.items():
        with at("assumed", name):
            check_parameter(name, parameters)
            assumed[name] = evaluate(source, parameters)
    return assumed

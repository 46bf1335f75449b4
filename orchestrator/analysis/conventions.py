"""Which of several parameter sets is reported, when they all give the same impedance."""

from collections.abc import Collection, Mapping

import numpy as np

from orchestrator.analysis.circuits import Array, Circuit, Element, elements, evaluate
from orchestrator.model.excitation import Floats


def conventional(values: Mapping[str, Array], held: Collection[str]) -> Array:
    """Whether a published circuit's parts play the roles that their names say.

    A rule applies only while its parameters are free: holding one of them settles the choice.
    """

    def free(*names: str) -> bool:
        return all(name in values and name not in held for name in names)

    v, obeyed = values, np.array(True)
    if free("Rt", "Cs", "Rd", "Cb"):
        obeyed = obeyed & (v["Rt"] * v["Cs"] < v["Rd"] * v["Cb"])
    for branch in ("Cx", "Cx1"):
        if free(branch, "Cb"):
            obeyed = obeyed & (v[branch] < v["Cb"])
    if free("Ri", "Rt", "Cs", "Rx", "Cx"):
        obeyed = obeyed & (v["Cs"] / (1 / v["Ri"] + 1 / v["Rt"]) < v["Rx"] * v["Cx"])
    return obeyed


def in_order(
    circuit: Circuit, values: Mapping[str, float], held: Collection[str], s: Array
) -> dict[str, float]:
    """Swap the values of like parts, such as two p(R,C) in series, so that the faster comes first."""
    ordered = dict(values)
    if isinstance(circuit, Element):
        return ordered
    alike: dict[object, list[Circuit]] = {}
    for part in circuit.parts:
        ordered = in_order(part, ordered, held, s)
        if not any(name in held for name in part.parameters):
            alike.setdefault(_form(part), []).append(part)
    for parts in alike.values():
        if len(parts) > 1:
            fastest_first = sorted(
                parts, key=lambda part: -_centre_frequency(part, ordered, s, circuit.parallel)
            )
            names = [name for part in parts for name in _by_kind(part)]
            ordered |= zip(
                names, [ordered[name] for part in fastest_first for name in _by_kind(part)], strict=True
            )
    return ordered


def _form(circuit: Circuit) -> object:
    if isinstance(circuit, Element):
        return circuit.kind
    forms = [_form(part) for part in circuit.parts]
    flat = all(isinstance(part, Element) for part in circuit.parts)
    return circuit.parallel, *(sorted(forms, key=str) if flat else forms)  # p(R,C) is like p(C,R)


def _by_kind(circuit: Circuit) -> list[str]:
    ranked = sorted(elements(circuit), key=lambda element: element.kind)
    return [name for element in ranked for name in element.parameters]


def _centre_frequency(part: Circuit, values: Mapping[str, float], s: Array, parallel: bool) -> float:
    """The mean log frequency at which the part's reactance, or in parallel its susceptance, lies."""
    z, _ = evaluate(part, (np.asarray(values[name]) for name in part.parameters), s, slopes=False)
    weight: Floats = abs((1 / z if parallel else z).imag) + np.full(len(s), 1e-300)
    return float(weight @ np.log(s.imag) / weight.sum())

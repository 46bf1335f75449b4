import numpy as np
import pytest
from pytest import approx

from orchestrator.errors import BadInput
from orchestrator.importers.source import Hints
from orchestrator.importers.spectra import read_spectrum

F = np.geomspace(0.1, 1000, 9)
Z = 0.005 + 0.01 / (1 + 1j * F / 10)


@pytest.fixture
def read(tmp_path):
    def read(header, *columns, number=None, **hints):
        rows = [",".join(map(str, row)) for row in zip(*columns, strict=True)]
        (tmp_path / "z.csv").write_text("\n".join([header, *rows]), encoding="utf-8")
        return read_spectrum(tmp_path / "z.csv", Hints(**hints), number)

    return read


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("", (F, Z.real, Z.imag)),
        ("Frequency / Hz,Real Impedance / ohm,Imaginary Impedance / ohm", (F, Z.real, Z.imag)),
        ("f (kHz),Z' (mΩ),-Z'' (mΩ)", (F / 1e3, Z.real * 1e3, -Z.imag * 1e3)),
        ("freq/mHz,Re(Z)/MOhm,neg_imag_ohm", (F * 1e3, Z.real / 1e6, -Z.imag)),
        ("frequency_hz,magnitude_ohm,phase_deg", (F, abs(Z), np.angle(Z, deg=True))),
        ("Freq,-Phase (rad),|Z| (mohm)", (F, -np.angle(Z), abs(Z) * 1e3)),
        ("step,f,re,im", (range(9), F[::-1], Z.real[::-1], Z.imag[::-1])),
    ],
)
def test_every_form_gives_the_same_spectrum(read, header, columns):
    frequency, impedance, source = read(header, *columns)
    assert frequency == approx(F)
    assert impedance == approx(Z)
    assert len(source.notes) == (not header)


def test_a_negated_imaginary_part_is_pointed_out_and_can_be_mended(read):
    assert "--unit imag=-ohm" in read("f,re,im", F, Z.real, -Z.imag)[2].notes[0]
    assert read("f,re,im", F, Z.real, -Z.imag, units={"imag": "-ohm"})[1] == approx(Z)


def test_milli_and_mega_in_capitals_are_refused(read):
    with pytest.raises(BadInput, match="'MHZ' of frequency is unknown or ambiguous"):
        read("FREQ (MHZ),RE,IM", F, Z.real, Z.imag)


@pytest.mark.parametrize(("label", "second"), [("step", F), ("x", F), ("x", F * 1.1)])
def test_several_spectra_are_never_merged(read, label, second):
    both = np.concatenate([Z, 2 * Z])
    table = (f"{label},f,re,im", [4] * 9 + [7] * 9, [*F, *second], both.real, both.imag)
    for number in (None, 0, 3):
        with pytest.raises(BadInput, match=r"(?s)2 spectra.*--spectrum.*lines 11 to 19"):
            read(*table, number=number)
    assert read(*table, number=2)[1] == approx(2 * Z)


@pytest.mark.parametrize(
    ("name", "points", "lowest", "highest"),
    [
        ("exampleData.csv", 66, (0.0031623, 0.0494999 - 0.0204387j), (1e4, 0.0157715 + 0.0101575j)),
        ("Circuit1_EIS_1.z", 48, (1, 75.803 - 0.16244j), (5e4, 29.036 + 0.63662j)),
        ("Circuit2_EIS_1.z", 56, (1, 654.19 + 0.64271j), (3e5, 147.77 - 11.335j)),
        ("exampleDataZPlot.z", 21, (3000, 613.68 - 137.13j), (3e5, 147.77 - 11.335j)),
        ("exampleDataGamry.DTA", 72, (0.0158898, 17007.49 - 6635.557j), (200015.6, 825.8584 - 1367.239j)),
        ("exampleDataBioLogic.mpt", 43, (0.01689554, 110.97 - 2.34586j), (1000.32, 65.4709 - 0.38999j)),
    ],
)
def test_instrument_exports(shared, name, points, lowest, highest):
    frequency, impedance, source = read_spectrum(shared / "data/impedance" / name, Hints())
    assert (len(frequency), source.dropped) == (points, [])
    assert (frequency[0], impedance[0], frequency[-1], impedance[-1]) == approx((*lowest, *highest), rel=1e-5)

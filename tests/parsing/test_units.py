import pytest

from orchestrator.parsing import units as u


@pytest.mark.parametrize(
    ("dimension", "value", "spellings"),
    [
        (
            u.TIME,
            5400,
            ["90min", "1.5 h", "1,5 hours", "1 h 30 min", "1h30m", "5.4e3 s", "90 MIN", "5 400 s"],
        ),
        (u.TEMPERATURE, 60, ["60 °C", "60 degC", "60C", "60 ºC", "60 ℃", "333.15 K", "140 °F", "60 deg C"]),
        (u.TEMPERATURE, -20, ["-20 degC", "−20 °C", "–20 °C"]),
        (u.WARMING, 6, ["6 K", "6 degC"]),
        (u.VOLTAGE, 9.99, ["9.99 V", "9,99 v", "9990 mV", "9.99\u00a0volts", "9,990.0 mV", "9.990,0 mV"]),
        (u.CURRENT, 0.5, ["500 mA", "0,500 A", ".5A", "500 ma"]),
        (u.FREQUENCY, 2e-5, ["20 µHz", "20 μHz", "20 uHz", "0.02 mHz"]),
        (u.FREQUENCY, 2e6, ["2 MHz"]),
        (u.CHARGE, 2.4, ["2400 mAh", "2.4 A·h", "2.4 AH"]),
        (u.RESISTANCE, 0.005, ["5 mΩ", "5 mOhm"]),
        (u.FRACTION, 0.85, ["85 %", "85%", 0.85]),
        (u.COMPENSATION, -0.018, ["-18 mV/degC", "-18 mV/K", "-0.018 V / °C"]),
        (u.DRIFT, 1e-4, ["6 mV/min", "0.36 V per hour"]),
        (u.CURRENT_GAIN, 0.1, ["100 mA/V"]),
    ],
)
def test_quantities_as_people_type_them(dimension, value, spellings):
    assert [dimension.parse(each) for each in spellings] == [value] * len(spellings)


@pytest.mark.parametrize("written", ["C/20", "cr/20", "0.05C", "0,05 C", "c / 20", "3.25 A", "2C/40"])
def test_c_rates(written):
    assert u.current(written, 65) == 3.25


@pytest.mark.parametrize(
    ("dimension", "written", "cause"),
    [
        (u.CURRENT, "1,000 mA", "ambiguous; write `1000` or `1.000`"),
        (u.CURRENT, "5 MA", "M means mega"),
        (u.FREQUENCY, "5 MHZ", "M means mega"),
        (u.VOLTAGE, 10.5, "no unit"),
        (u.FRACTION, 85, "no unit"),
        (u.VOLTAGE, "3 A", "is a current"),
        (u.VOLTAGE, "3 furlongs", "unknown unit"),
        (u.VOLTAGE, "nan V", "expected a voltage"),
        (u.VOLTAGE, "inf V", "expected a voltage"),
        (u.VOLTAGE, "1e999 V", "out of all range"),
        (u.VOLTAGE, "1.2.3 V", "not a number"),
        (u.TIME, "1 h 30", "no unit"),
        (u.TIME, None, "not nothing"),
    ],
)
def test_refusals_name_the_cause(dimension, written, cause):
    with pytest.raises(ValueError, match=cause):
        dimension.parse(written)

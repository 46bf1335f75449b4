"""Writes the JSON files beside it with aurora-unicycler 0.4.6, which the tests themselves do not need."""

from pathlib import Path

import aurora_unicycler as u

CHARGE = [
    u.ConstantCurrent(rate_C="C/2", until_voltage_V=4.2, until_time_s=3 * 3600),
    u.ConstantVoltage(voltage_V=4.2, until_rate_C="1/20", until_time_s=3600),
]
PROTOCOLS = {
    "cycling": u.CyclingProtocol(
        sample=u.SampleParams(name="cell-7", capacity_mAh=2000),
        record=u.RecordParams(time_s=30, voltage_V=0.01, current_mA=50),
        safety=u.SafetyParams(
            max_voltage_V=4.4,
            min_voltage_V=2.7,
            max_current_mA=3000,
            min_current_mA=-4000,
            max_capacity_mAh=2600,
            delay_s=2,
        ),
        method=[
            u.OpenCircuitVoltage(until_time_s=600, id='settle: "$1" #°🔋'),
            u.Tag(tag="block"),
            u.Tag(tag="fast"),
            *CHARGE,
            u.ConstantCurrent(rate_C="D/1", until_voltage_V=3.2),
            u.Loop(loop_to="fast", cycle_count=2),
            *CHARGE,
            u.ConstantCurrent(current_mA=-800, until_voltage_V=3.0),
            u.ConstantVoltage(voltage_V=3.0, until_current_mA=-200),
            u.Loop(loop_to=2, cycle_count=2),
        ],
    ),
    "template": u.CyclingProtocol(
        record=u.RecordParams(time_s=10),
        method=[
            *CHARGE,
            u.ConstantCurrent(rate_C=-0.1, until_time_s=1800),
            u.ImpedanceSpectroscopy(
                amplitude_mA=2, start_frequency_Hz=1, end_frequency_Hz=0.01, points_per_decade=1
            ),
            u.ConstantCurrent(rate_C=-0.1, until_voltage_V=3.0),
            u.Loop(cycle_count=3),
        ],
    ),
    "potentiostat": u.CyclingProtocol(
        sample=u.SampleParams(capacity_mAh=1.5),
        record=u.RecordParams(time_s=1),
        safety=u.SafetyParams(max_voltage_V=4.5, min_voltage_V=2),
        method=[
            u.OpenCircuitVoltage(until_time_s=60),
            u.ImpedanceSpectroscopy(amplitude_V=0.01, start_frequency_Hz=1e5, end_frequency_Hz=1e-5),
            u.VoltageScan(start_voltage_V=3, end_voltage_V=4.2, scan_rate_mV_per_s=0.1),
            u.Loop(loop_to=2, cycle_count=2),
        ],
    ),
}

for name, protocol in PROTOCOLS.items():
    protocol.to_json(Path(__file__).with_name(f"{name}.json"))

from orchestrator.control.view import idle_view
from orchestrator.model.signals import Reading, Sensor
from orchestrator.monitoring.dashboard.metrics import metrics

WHO = 'station="lab",channel="a"'


def test_named_sensors_retries_and_alerts_have_metrics_and_a_stalled_channel_no_readings():
    sensors = {Sensor("cell1_v", "cell_voltage"): 2.1, Sensor("lid_degc", "battery_temperature"): 31.5}
    view = idle_view("lab", "a", Reading(12.6, 0.0, sensors=sensors), False) | {"retries": {"load": 3}}
    assert {
        f'orchestrator_sensor_volts{{{WHO},sensor="cell1_v"}} 2.1',
        f'orchestrator_sensor_celsius{{{WHO},sensor="lid_degc"}} 31.5',
        f'orchestrator_device_retries_total{{{WHO},device="load"}} 3',
        "# TYPE orchestrator_device_retries_total counter",
        "orchestrator_alerts_up 0",
    } < set(metrics([view], [], "", "the endpoint is away").decode().splitlines())
    assert b"sensor=" not in metrics([view], ["a"], "")

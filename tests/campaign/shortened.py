"""Parameters that shorten each shipped schedule, by file stem, and still give the result it exists for."""

_CHARGE = {"float": "2 h"}
_PRBS = _CHARGE | {"clocks": "0.5 Hz, 8 Hz, 125 Hz"}
_SETTLED = _PRBS | {"settle": "30 min"}

SHORT: dict[str, dict[str, str]] = {
    "18650-cycling": {
        "groups": "1",
        "cycles": "2",
        "periods": "3",
        "frequencies": "10 mHz, 1 mHz, 200 uHz, 100 uHz, 50 uHz",
    },
    "adaptive-cycle-life": {
        "cycles": "8",
        "seldom": "4",
        "often": "2",
        "capacity_moved": "99.95 %",
        "settle": "10 min",
    },
    "aging": {"groups": "2", "cycles": "2", "settle": "30 min", "clocks": _PRBS["clocks"]},
    "calendar-aging": {"periods": "2", "storage": "5 d", "settle": "20 min"},
    "cycle-life": {"cycles": "4", "interval": "2 cycles", "settle": "10 min"},
    "drive-cycle": {"start": "40 %", "settle": "10 min"},
    "firmware-aging": _CHARGE | {"groups": "1", "cycles": "2"},
    "gitt": {"current": "C/4", "pulse": "30 min", "settle": "1 h"},
    "hppc": {"levels": "80 %, 50 %, 20 %", "settle": "30 min"},
    "identification": {"charge": "4 h", "settle": "1 h", "recovery": "30 min"},
    "lead-acid-endurance": _CHARGE | {"groups": "1", "cycles": "2"},
    "margin-test": _CHARGE,
    "multitone": {"periods": "3", "frequencies": "50 uHz, 150 uHz, 350 uHz, 1.15 mHz"},
    "parallel-network": _SETTLED,
    "pseudo-ocv": {"settle": "30 min"},
    "pulse": _CHARGE | {"settle": "30 min"},
    "quickstart": {},
    "rate-test": _CHARGE | {"rates": "0.05C, 0.15C, 1C", "settle": "1 h"},
    "self-discharge": _CHARGE | {"storage": "20 d"},
    "soc-sweep": _SETTLED | {"levels": "100 %, 50 %, 10 %"},
    "temperature-sweep": _PRBS | {"temperatures": "-10 degC, 20 degC, 50 degC", "soak": "1 h"},
    "three-mode": _SETTLED | {"conditioning": "1"},
    "two-pulse": {"checks": "2", "interval": "2 h"},
}

"""The vocabulary of a list of steps. A new word is a model with a `build` method, and a row here."""

from orchestrator.campaign import cycling, flow_words, probing
from orchestrator.campaign.endings import Word

WORDS: dict[str, type[Word]] = {
    "chamber": cycling.ChamberStep,
    "soak": cycling.Soak,
    "rest": cycling.Rest,
    "wait": cycling.Wait,
    "bulk_charge": cycling.BulkCharge,
    "float_charge": cycling.FloatCharge,
    "charge": cycling.ChargeStep,
    "discharge": cycling.Discharge,
    "capacity_check": cycling.CapacityCheck,
    "margin_test": cycling.MarginTest,
    "set_soc": cycling.SetSoc,
    "firmware": cycling.FirmwareProgram,
    "prbs": probing.PrbsTest,
    "sine_sweep": probing.SineSweep,
    "multitone": probing.Multitone,
    "pulse": probing.Pulse,
    "two_pulse": probing.TwoPulse,
    "profile": probing.ProfileStep,
    "repeat": flow_words.Repeat,
    "if": flow_words.If,
    "for_each": flow_words.ForEach,
    "do": flow_words.Do,
}

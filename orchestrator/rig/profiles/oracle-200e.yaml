# VxI Oracle 200E DC UPS with cycler firmware.
#
# No register map is published for it: this map is the project's own, and has only met the emulator.
# Copy the file and edit it to match your firmware, then compare `orchestrator probe` with a meter.
#
# All are holding registers (functions 3, 6 and 16), so that one read of 0 to 17 is a whole poll.
# 0 to 6 are read-only. At power-up the cycler is float charging: ac_relay 1, the other relays 0,
# charge_disable 0, 5 A, 13.65 V, -18 mV/degC, disconnect at 9.35 V, program 0, phase 0.
registers:
  # 12-bit measurements.
  voltage: {address: 0, scale: 0.005}                      # 4-wire, 0 to 20.475 V
  current: {address: 1, type: int16, scale: 0.048828125}   # -2048 to 2047 over 200 A; positive charges.
                                                           # The shunt sees every source on the battery.
  battery_temperature:                                     # thermistor on a terminal;
    {address: 2, scale: 0.05, offset: -50, valid: [-49, 154]}   # 0 counts when open, 4095 when shorted

  # Status and inputs.
  charging: {address: 3, bit: 0}    # its own charger is running: ac_relay is 1 and charge_disable is 0
  cut_off: {address: 3, bit: 1}     # it set load_relay to 0 at disconnect_voltage; any write to load_relay clears this
  fault: {address: 3, bit: 2, alarm: it reports an internal fault}
  estop: {address: 4, bit: 0}       # 1 while the emergency stop is pressed
  phase: {address: 5, names: {0: idle, 1: charge, 2: discharge, 3: recharge, 4: done}}
  cycles_left: {address: 6}

  # Relays: 0 open, 1 closed. Each reads back what its coil is told, so a welded contact shows only in `current`.
  ac_relay: {address: 7}            # mains to the cycler's own charger
  load_relay: {address: 8}          # the external load
  bulk_relay: {address: 9}          # the external bulk charger, whatever ac_relay is
  chamber_relay: {address: 10}      # mains to a chamber that has only a thermostat

  # Settings.
  charge_disable: {address: 11}
  charge_current: {address: 12, scale: 0.01}               # limit of its own charger, 10 A at most
  float_voltage: {address: 13, scale: 0.001}               # at 20 degC
  compensation: {address: 14, type: int16, scale: 0.0001}  # V/degC about 20 degC; moves float_voltage
  disconnect_voltage: {address: 15, scale: 0.001}          # opens load_relay at once

  # Firmware programs. Writing 1, 2 or 3 to `program` starts one; the firmware then works the relays and
  # charge_disable itself, and ends each discharge at disconnect_voltage without setting cut_off.
  #   1  cycle group: chamber_relay on; `cycle_count` times, 3 h on both chargers (phase 1) and a discharge
  #      (phase 2); then chamber_relay off and 3 h on both chargers (phase 3).
  #   2  capacity test: one discharge (phase 2).
  #   3  capacity test with recharge: the same, then 3 h on both chargers (phase 3).
  # At the end `program` reads 0 and `phase` 4, and the cycler floats (after program 2 it leaves all off).
  # Writing 0 sets `phase` to 0; if a program was running it also ends it and opens all four relays.
  cycle_count: {address: 16}
  program: {address: 17}

resolution: {voltage: 1 mV, current: 10 mA}
current_noise: 150 mA
power_up_current: 5 A
shunt: true

supplies:
  bulk charger:
    fixed: bulk_charger             # rated under this key in the rig file
    on: {bulk_relay: 1}
    off: {bulk_relay: 0}
    backstop: nothing; it holds its bulk voltage until someone switches it off
  charger:
    max_current: 10 A
    max_voltage: 15 V
    current: charge_current
    ceiling: float_voltage
    on: {compensation: 0, charge_disable: 0, ac_relay: 1}   # the ceiling arrives already compensated
    off: {charge_disable: 1, ac_relay: 0}
    backstop: nothing; it holds the last voltage that was set
  external load:
    fixed: external_load
    cutoff: disconnect_voltage
    on: {load_relay: 1}
    off: {load_relay: 0}
    backstop: the cycler opens its relay at the disconnect voltage

firmware:
  cycles: cycle_count
  cutoff: disconnect_voltage
  ceiling: float_voltage
  compensation: compensation
  cycle_group: {program: 1}
  capacity_test: {program: 2}
  capacity_test_with_recharge: {program: 3}
  off: {program: 0}
  backstop: the program runs to its end by itself, and the cycler then floats

chamber:                            # used when the rig file gives the cycler a `thermostat`
  on: {chamber_relay: 1}
  off: {chamber_relay: 0}

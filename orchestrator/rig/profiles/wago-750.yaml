# WAGO 750 Modbus TCP coupler, such as the 750-352, with eight digital outputs and eight inputs.
# Addresses from the maker's manuals. It has only met the emulator. The PFC100 and PFC200 differ.
# Unconfirmed: that an expiry of this "standard" type of watchdog sets the outputs to zero.
# Prove it by pulling the network cable.
registers:
  series: {address: 0x2011, alone: true}
  timeout: {address: 0x1000, scale: 0.1, alone: true}
  feeding_functions: {address: 0x1001, alone: true}   # bit n is function n + 1
  trigger: {address: 0x1003, alone: true}             # each new value feeds it
  status: {address: 0x1006, alone: true, names: {0: stopped, 1: running, 2: expired}}
  stop: {address: 0x1008, alone: true}
  closes_connection: {address: 0x1009, alone: true}
  watchdog_type: {address: 0x100A, alone: true}
  # Output n is coil 512 + n. Reading coil n would give input n.
  relay1: {address: 512, table: coil}
  relay2: {address: 513, table: coil}
  relay3: {address: 514, table: coil}
  relay4: {address: 515, table: coil}
  relay5: {address: 516, table: coil}
  relay6: {address: 517, table: coil}
  relay7: {address: 518, table: coil}
  relay8: {address: 519, table: coil}
  input1: {address: 0, table: discrete}
  input2: {address: 1, table: discrete}
  input3: {address: 2, table: discrete}
  input4: {address: 3, table: discrete}
  input5: {address: 4, table: discrete}
  input6: {address: 5, table: discrete}
  input7: {address: 6, table: discrete}
  input8: {address: 7, table: discrete}

identity: {series: 750}

watchdog:
  timeout: timeout
  shortest: 0.1 s
  longest: 6553 s
  stop: {stop: 0xAA55}             # its settings cannot be changed while it runs
  settings: {watchdog_type: 0, closes_connection: 0, feeding_functions: 0x0010}   # so no read feeds it
  feed: trigger                    # which also starts it
  armed: {status: 1}
  expired: {status: 2}             # it then refuses all requests but those for its watchdog
  clear:                           # no output may come back by itself
    {stop: 0xAA55, relay1: 0, relay2: 0, relay3: 0, relay4: 0, relay5: 0, relay6: 0, relay7: 0, relay8: 0}

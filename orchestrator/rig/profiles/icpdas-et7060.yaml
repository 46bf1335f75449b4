# ICP DAS ET-7060: six relays and six inputs on Modbus TCP, with a host watchdog.
# Addresses from the maker's "ET-7000/PET-7000 Register Table" 1.0.3. It has only met the emulator.
# Unconfirmed: that a safe value of 0 opens a relay, and that it then stays open until it is written.
# Prove both by pulling the network cable. Any Modbus traffic feeds this watchdog.
registers:
  model: {address: 260}
  timeout: {address: 257}          # seconds; kept in EEPROM
  expiries: {address: 258}
  relay1: {address: 0, table: coil}
  relay2: {address: 1, table: coil}
  relay3: {address: 2, table: coil}
  relay4: {address: 3, table: coil}
  relay5: {address: 4, table: coil}
  relay6: {address: 5, table: coil}
  input1: {address: 0, table: discrete}
  input2: {address: 1, table: discrete}
  input3: {address: 2, table: discrete}
  input4: {address: 3, table: discrete}
  input5: {address: 4, table: discrete}
  input6: {address: 5, table: discrete}
  # What each relay does when the watchdog expires, and at power-up.
  safe1: {address: 267, table: coil}
  safe2: {address: 268, table: coil}
  safe3: {address: 269, table: coil}
  safe4: {address: 270, table: coil}
  safe5: {address: 271, table: coil}
  safe6: {address: 272, table: coil}
  power_up1: {address: 235, table: coil}
  power_up2: {address: 236, table: coil}
  power_up3: {address: 237, table: coil}
  power_up4: {address: 238, table: coil}
  power_up5: {address: 239, table: coil}
  power_up6: {address: 240, table: coil}
  save_safe: {address: 232, table: coil}
  save_power_up: {address: 231, table: coil}

identity: {model: 0x7060}

watchdog:
  timeout: timeout
  shortest: 5 s                    # a shorter one reads back, but switches the watchdog off
  longest: 65535 s
  settings:
    {safe1: 0, safe2: 0, safe3: 0, safe4: 0, safe5: 0, safe6: 0,
     power_up1: 0, power_up2: 0, power_up3: 0, power_up4: 0, power_up5: 0, power_up6: 0}
  start: {save_safe: 1, save_power_up: 1}
  expiries: expiries

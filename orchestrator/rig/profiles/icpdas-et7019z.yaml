# ICP DAS ET-7019Z: ten differential inputs on Modbus TCP, for cell voltages and thermocouples.
# Addresses from the maker's "ET-7000/PET-7000 Register Table" 1.0.3. It has only met the emulator.
# Unconfirmed: that an open thermocouple reads 0x7FFF, and how far one input may float above another.
# Check the second in its manual before you wire the cells of a string.
registers:
  model: {address: 559}
  ai0: {address: 0, table: input, type: int16, range: range0}
  ai1: {address: 1, table: input, type: int16, range: range1}
  ai2: {address: 2, table: input, type: int16, range: range2}
  ai3: {address: 3, table: input, type: int16, range: range3}
  ai4: {address: 4, table: input, type: int16, range: range4}
  ai5: {address: 5, table: input, type: int16, range: range5}
  ai6: {address: 6, table: input, type: int16, range: range6}
  ai7: {address: 7, table: input, type: int16, range: range7}
  ai8: {address: 8, table: input, type: int16, range: range8}
  ai9: {address: 9, table: input, type: int16, range: range9}
  range0: {address: 427}
  range1: {address: 428}
  range2: {address: 429}
  range3: {address: 430}
  range4: {address: 431}
  range5: {address: 432}
  range6: {address: 433}
  range7: {address: 434}
  range8: {address: 435}
  range9: {address: 436}
  enabled0: {address: 595, table: coil}
  enabled1: {address: 596, table: coil}
  enabled2: {address: 597, table: coil}
  enabled3: {address: 598, table: coil}
  enabled4: {address: 599, table: coil}
  enabled5: {address: 600, table: coil}
  enabled6: {address: 601, table: coil}
  enabled7: {address: 602, table: coil}
  enabled8: {address: 603, table: coil}
  enabled9: {address: 604, table: coil}
  cold_junction: {address: 627, table: coil}
  engineering_units: {address: 631, table: coil}      # as shipped, it gives shares of the range instead

identity: {model: 0x7019}
settle: 1 s                        # each input is converted once a second

setup:
  {engineering_units: 1, cold_junction: 1,
   enabled0: 1, enabled1: 1, enabled2: 1, enabled3: 1, enabled4: 1,
   enabled5: 1, enabled6: 1, enabled7: 1, enabled8: 1, enabled9: 1}

sensors:                           # a reading at the end of a range is no measurement
  2.5 V: {code: 0x05, scale: 0.0001, valid: [-2.4999, 2.4999]}
  5 V: {code: 0x09, scale: 0.001, valid: [-4.999, 4.999]}
  10 V: {code: 0x08, scale: 0.001, valid: [-9.999, 9.999]}
  J: {code: 0x0E, scale: 0.1, valid: [-200, 750]}
  K: {code: 0x0F, scale: 0.1, valid: [-200, 1350]}
  T: {code: 0x10, scale: 0.1, valid: [-200, 390]}

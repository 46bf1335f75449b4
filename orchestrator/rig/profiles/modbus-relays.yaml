# A module of eight relays on coils 0 to 7, a common layout; copy this file if yours differs.
# It has only met the emulator. A channel's `relays` names them, and `safe` opens those so named.
# On a WAGO 750, coil n reads as input n, and output n is coil 512 + n: use the profile wago-750.
registers:
  relay1: {address: 0, table: coil}
  relay2: {address: 1, table: coil}
  relay3: {address: 2, table: coil}
  relay4: {address: 3, table: coil}
  relay5: {address: 4, table: coil}
  relay6: {address: 5, table: coil}
  relay7: {address: 6, table: coil}
  relay8: {address: 7, table: coil}

# A voltage and temperature transducer wired straight to one battery, for a rig whose sources are
# switched between batteries. This is a pattern, not a product: copy it and enter your module's map.
registers:
  voltage: {address: 0, table: input, scale: 0.001}
  battery_temperature: {address: 1, table: input, type: int16, scale: 0.1, valid: [-50, 150]}

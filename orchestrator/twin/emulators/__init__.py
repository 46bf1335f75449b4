"""Instruments in software: Modbus and SCPI servers in front of the simulated batteries and chambers."""

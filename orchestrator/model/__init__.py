"""The shared nouns: program, reading, outputs, records and excitation."""

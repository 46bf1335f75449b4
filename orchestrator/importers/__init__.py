"""The one reader of tables from elsewhere: logs, spectra and capacity by cycle."""

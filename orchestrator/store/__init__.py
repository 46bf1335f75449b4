"""The database: tables, the journal that writes them, and queries."""

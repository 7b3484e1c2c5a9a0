"""An exactly-once SQLite sink for okmflow."""

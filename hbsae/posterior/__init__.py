"""From draws and arrays to what users read. Knows no model class."""

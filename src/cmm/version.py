"""The versions that every stored file records."""

__version__ = "0.3.0"

# Raise this, and add a migration and a fixture, whenever a stored layout changes.
FORMAT_VERSION = 1

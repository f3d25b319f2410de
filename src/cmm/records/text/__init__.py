"""Delimited text, as scopes, lock-ins, spreadsheets and scripts save it."""

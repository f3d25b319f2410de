"""The integrators, which advance a conditional state by one bin of a record."""

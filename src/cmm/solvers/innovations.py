"""Only for a `Filter` that version 0.2 pickled, which names this module and its one class."""


class Watch:
    """Receives the attributes of that version's live check of the record."""

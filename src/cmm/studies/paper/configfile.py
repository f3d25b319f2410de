"""A schema that fills a file of its own."""

import os
from typing import Self

from cmm.model.document import Document
from cmm.model.schema import Schema


class ConfigFile(Schema):
    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """Bad input is reported with the file's name and the line."""
        document = Document(path)
        with document.located():
            return cls(**document.data)

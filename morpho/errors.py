"""The errors and warnings that morpho raises on purpose."""


class MorphoError(Exception):
    """Base of every error that a user can cause. The message names the cause and the remedy."""


class InputError(MorphoError, ValueError):
    """A file, array, table or argument cannot be used."""


class DesignError(MorphoError, ValueError):
    """A formula or contrast cannot be tested on these scans."""


class StoreError(MorphoError):
    """A store is missing, damaged, read-only, full or too new."""


class NotFoundError(MorphoError, KeyError):
    """No subject, scan, study or result has this name."""

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would quote the whole message


class MorphoWarning(UserWarning):
    """The work went on, but something about it should be checked."""

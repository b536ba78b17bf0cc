"""What can go wrong with a store. Each message names the cause and the remedy."""


class StoreError(Exception):
    """Base of every error that this package raises."""


class NotAStore(StoreError):
    """The path holds something else, or nothing."""


class NewerVersion(StoreError):
    """The store or one of its records was written by a later release."""


class Damaged(StoreError):
    """A file is missing, or does not hold what was written to it."""


class DamagedCatalog(Damaged):
    """The catalog is lost, damaged or out of date, and can be rebuilt."""


class Missing(StoreError, LookupError):
    """No such key or array."""


class InvalidItem(StoreError, ValueError):
    """An item cannot be stored as it is."""


class Conflict(StoreError):
    """Another writer changed the store in a way that the caller has to look at."""


class Vanished(StoreError):
    """Staged records were deleted before they were committed."""


class ReadOnly(StoreError):
    """The store cannot be changed."""


class DiskError(StoreError):
    """The system refused: a full disk, no permission, a lock held too long."""

"""The errors that the parts of the service raise to each other."""


class ServiceError(Exception):
    """A broker or a store is out of reach, or refused. The message is fit to show."""


class StoppedError(Exception):
    """Raised within long work, once the worker is stopping."""


class RefusedError(ServiceError):
    """One that new connections would meet too, as when a right is lacking or Redis is full."""


class ReclaimError(Exception):
    """A partition must be saved and claimed again, to be read from another offset."""

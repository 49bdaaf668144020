"""The one error that commands report as a service's fault."""


class ServiceError(Exception):
    """A broker or a store is out of reach, or refused. The message is fit to show."""


class StoppedError(Exception):
    """Raised within long work, once the worker is stopping."""


class RefusedError(ServiceError):
    """One that new connections would meet too, as when a right is lacking or Redis is full."""

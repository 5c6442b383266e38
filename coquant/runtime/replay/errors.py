"""Why a step does not come from a plan."""


class Unreplayable(BaseException):
    """A recording would not be right at every step; the message says why. It passes through the
    model's own code, where no `except Exception` may swallow it."""


class Outdated(Exception):
    """A plan no longer holds: a value on which the model's Python branched has changed, or a tensor
    has moved. The cache is as it was, and the step can be recorded again."""

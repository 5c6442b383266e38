"""Why a step does not come from a tape."""


class Untapeable(BaseException):
    """A recording would not be right at every step; the message says why. It passes through the
    model's own code, where no `except Exception` may swallow it."""


class OtherBranch(Exception):
    """A value on which the model's Python branched is no longer what was recorded."""

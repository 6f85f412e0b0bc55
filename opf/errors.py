"""What is raised, or warned of, when a case is at fault."""


class CaseError(ValueError):
    """A case that cannot be read or makes no sense. The message gives the place and cause of each fault."""


class CaseWarning(UserWarning):
    """A case that can be used, though perhaps not quite as its author meant."""

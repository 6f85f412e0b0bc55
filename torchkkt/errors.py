"""What the toolkit raises. Numerical outcomes are not errors: see `Verdict` and `Solution`."""


class StrategyError(ValueError):
    """A strategy is unknown, or does not apply to a system."""

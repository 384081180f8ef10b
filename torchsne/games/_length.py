"""How long a built-in game lasts."""

from torchsne._errors import check_count


def steps_of(horizon: int | None, discount: float | None, usual: int) -> int | None:
    """The horizon as given. Without one, the game's usual horizon, or with a discount None: unending."""
    if horizon is not None:
        return check_count(horizon, "horizon")
    return usual if discount is None else None

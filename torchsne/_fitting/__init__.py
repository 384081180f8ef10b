"""What a log says of its followers: a model fitted to their choices, and a check of any other."""

from torchsne._fitting.checking import check_of
from torchsne._fitting.fitting import check_fittable, fit, fit_habits
from torchsne._fitting.habits import Habits, habits_of
from torchsne._fitting.result import Fit

__all__ = ["Fit", "Habits", "check_fittable", "check_of", "fit", "fit_habits", "habits_of"]

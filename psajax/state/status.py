"""This module defines the codes that say why a run stopped, and the message for each."""

import enum


class Status(enum.IntEnum):
    """The codes in `state.status` and `result.status`, which say why a run stopped.

    They are integers, so they can be compared with arrays, also under `jit`.

    Attributes:
        RUNNING: The run has not stopped.
        TARGET: The target was reached.
        MAX_EVALS: The next generation would exceed `max_evals`.
        MAX_GENERATIONS: The run has made `max_generations` generations.
        XTOL: The search converged, since its candidates no longer differ in x.
        FTOL: The search converged, since its candidates no longer differ in value.
        FLAT_FITNESS: All candidates had the same value, as they do on a plateau.
        DIVERGED: The search grew without limit, or the objective returned −∞.
        ILL_CONDITIONED: The covariance is too ill-conditioned for the dtype.
        NO_FINITE_VALUE: The objective returned only NaN or infinity.
        NO_IMPROVEMENT: Restarts no longer improve the best value.
        TIME_LIMIT: The run has used up `max_time`.
        CALLBACK: The callback stopped the run.
        INTERRUPTED: The run was interrupted, and can be resumed.
        INFEASIBLE: The run ended without meeting the constraints.
        INVALID_INPUT: A traced argument was out of range, and could not raise an error.
        INVALID_RULE: A rule of your own returned NaN, or a factor that is not positive and finite.

    Example:
        >>> from psajax import Status
        >>> Status(1).name, Status(1).message
        ('TARGET', 'The target was reached.')
    """

    RUNNING = 0
    TARGET = 1
    MAX_EVALS = 2
    MAX_GENERATIONS = 3
    XTOL = 4
    FTOL = 5
    FLAT_FITNESS = 6
    DIVERGED = 7
    ILL_CONDITIONED = 8
    NO_FINITE_VALUE = 9
    NO_IMPROVEMENT = 10
    TIME_LIMIT = 11
    CALLBACK = 12
    INTERRUPTED = 13
    INFEASIBLE = 14
    INVALID_INPUT = 15
    INVALID_RULE = 16

    @property
    def message(self) -> str:
        """A short text that says what happened, and what to try."""
        return _MESSAGES[self]


RUNNING = int(Status.RUNNING)
PAUSED = -1  # marks a run that skips one generation; it occurs only inside a compiled loop

_MESSAGES = {
    Status.RUNNING: "Still running.",
    Status.TARGET: "The target was reached.",
    Status.MAX_EVALS: "The next generation would pass the budget of evaluations; raise max_evals to go on.",
    Status.MAX_GENERATIONS: "The last generation allowed was made; raise max_generations to go on.",
    Status.XTOL: "Converged: the candidates no longer differ in x.",
    Status.FTOL: "Converged: the candidates no longer differ in value.",
    Status.FLAT_FITNESS: "The function is flat here: all candidates had one value. Try a larger sigma0 or another x0.",
    Status.DIVERGED: "The search diverged: the function may be unbounded. Set lower and upper, or raise sigma0.",
    Status.ILL_CONDITIONED: "The covariance is too ill-conditioned for this dtype. Use float64 or rescale x.",
    Status.NO_FINITE_VALUE: "The function gave no finite value, only NaN or infinity. Start where it is defined.",
    Status.NO_IMPROVEMENT: "Restarts no longer improve the best value; set max_evals to search for longer.",
    Status.TIME_LIMIT: "The time was up; raise max_time to go on.",
    Status.CALLBACK: "The callback stopped the search.",
    Status.INTERRUPTED: "The search was interrupted; pass this result as resume= to go on.",
    Status.INFEASIBLE: "Ended outside the feasible set. Check the constraints, or give 'auto' a larger max_evals.",
    Status.INVALID_INPUT: "A traced argument of init, edit or Params is out of range. Call without jit to see which.",
    Status.INVALID_RULE: "Your rule gave NaN, or a factor that is not positive and finite. Guard it with a clip.",
}

"""Every threshold by which an accelerator decides, with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    # Time
    #: Of the plain program's time. The promise is a tenth; one failed attempt can add the rest.
    loss_share: float = 0.045
    #: Of the later calls, a reduced model that is young or needs no assembly may use this too.
    learning_share: float = 0.03
    #: What a call costs on its way to the clock and back, which is part of that loss.
    untimed_seconds: float = 4e-4
    #: Where a whole program is accelerated, a factorisation may risk this share of all its time.
    program_share: float = 0.09
    #: In plain solves: the most that its own work before a call adds. A short loop must not lose
    #: the share of a long set-up.
    most_from_own_work: float = 1
    #: In plain solves: what an attempt may risk beyond that, and needs before it is made again.
    least_attempt: float = 0.4
    #: In plain solves: the balance that an attempt from a poor start needs, since it may be lost.
    gamble: float = 1.5
    #: An extrapolation that misses by less than this share of the step earns one more attempt.
    promising: float = 0.15
    #: In plain solves: how far the balance may be overdrawn for that attempt.
    overdraft: float = 0.6
    #: An unchanged matrix risks so little that it gets this many attempts, whatever the balance.
    safe_attempts: int = 4
    #: The promise holds from this call on, so the loss that it allows is there from the start.
    promised_from: int = 20
    #: The first call pays for orderings and allocations, so the second tells the usual cost.
    plain_calls: int = 2
    #: Quicker solves cannot repay a dozen operations on arrays from Python.
    least_seconds: float = 4e-4
    #: Such solves are timed again this often, in case they have become dearer.
    retime_every: int = 256
    #: Savings beyond this many plain solves are not there to be lost again.
    most_credit: float = 30
    #: A speed-up below this may come from an outdated baseline, so that is measured again ...
    doubtful_gain: float = 1.5
    #: ... after this many calls without a plain one.
    baseline_every: int = 24
    #: A stage may lose this many calls' time before it is dropped ...
    trial_calls: float = 12
    #: ... or this many, if it alone takes longer than a call without it.
    hopeless_trial_calls: float = 3
    #: The share of the time with which a dropped stage is tried again.
    retry_share: float = 0.03
    #: The shares of the time for checking answers that passed, and for fitting RRFF.
    audit_share: float = 0.04
    regression_share: float = 0.04
    #: Work that is paid from a fund can take this many times as long as it was expected to.
    overrun: float = 2
    #: Training that has never been timed is taken to cost at least this ...
    first_training_seconds: float = 0.05
    #: ... and this much more in an unedited program, which has yet to import SciPy for it.
    import_seconds: float = 0.4
    #: Solutions are learned even while nothing pays, if that takes less than this share of a solve.
    cheap_learning: float = 0.03
    #: A stage that has raised this often is left out for good.
    most_failures: int = 3

    # Accuracy
    #: Newton's method overshoots a loose target. So an exact answer's error must also be below
    #: this share of the step.
    newton_accuracy: float = 1e-6
    #: The same for a direct solver. It covers rows too small to count in the residual.
    direct_accuracy: float = 1e-7
    #: A direct solve leaves a residual of about this many roundings of its answer.
    roundings: float = 4
    #: The solve for such a residual varies from one draw of its errors to the next by this factor.
    noisy_correction: float = 100
    #: Newton's method stops only after a step below ``stol``, which leaves an error this much less.
    beyond_last_step: float = 0.01
    #: An iteration's error is taken to be this many times its next correction.
    safety_factor: float = 3
    #: The residual may fall this many times less than the corrections do, as it becomes rougher.
    residual_lag: float = 10
    #: The relative tolerance of a Krylov solve that serves as one step, or as an estimate.
    rough_solve: float = 0.02
    #: An answer must be this much more accurate than the tolerance to become a mode.
    sharper: float = 30
    #: Parts of a solution below this share of the goal make no mode. Tiny parts can be stiff, and
    #: Galerkin's method locks without them.
    negligible: float = 2e-3
    #: Without a tolerance, reduced solutions are only starts, and aim at this error.
    start_goal: float = 1e-3
    #: A Krylov method gains from every digit of its start, down to about this error.
    krylov_start_goal: float = 1e-9

    # Iteration
    #: Earlier iterates that Anderson's method mixes. More cost time and add little.
    anderson_depth: int = 12
    #: Beyond this many steps, or Jacobians, the solver's own safeguards are worth more.
    most_steps: int = 60
    most_renewals: int = 10
    #: With a Jacobian from a turned solid, the first steps go wrong before the mixing repairs them.
    settling_steps: int = 3
    #: Old factors are not tried if they cannot shrink an error this much in the time of new ones.
    hoped_for_gain: float = 1e-4
    #: After a Newton step of this share of the way, its Jacobian will do for the rest.
    short_step: float = 0.05
    #: That spares about so many Jacobians, which is worth it if the solver takes twice as many.
    spared_steps: int = 2
    #: An iterate is far from the answer if its correction exceeds this share of the step. There
    #: old factors mislead, and only Newton's own steps are safe.
    far: float = 0.2
    #: After old factors have failed, at most this many calls in a row renew them at once.
    longest_backoff: int = 16
    #: New factors that finish in so few steps were hardly needed, and end that.
    easy_steps: int = 2
    #: Corrections that are always enough to damp what an extrapolation amplifies.
    damping_steps: int = 3
    #: Fewer are enough if they leave this share of a disturbance.
    damped: float = 0.5
    #: Corrections that shrink more slowly than this may be at their rounding.
    stagnation: float = 0.5
    #: Corrections that grow by more than this will not settle.
    divergence: float = 10
    #: Along a smooth path, the ratio of the first residual to the step is measured this often.
    stiffness_every: int = 8
    #: In between, the first residual is taken to be this share of what that ratio gives.
    first_residual_margin: float = 0.5
    #: On a smooth path, extrapolation replaces a recombination that takes this share of a call.
    dear_start: float = 0.15
    #: In 2D, PETSc's own factors solve two or three times as fast as a supernodal package's. It
    #: takes so many solves to repay their slow factorisation, so they wait for as many.
    solves_to_switch: int = 110
    #: Old factors can beat a Krylov method if so many solves with them take less time.
    solves_a_krylov_call: int = 8
    #: GMRES with incomplete factors may take this share of the time of complete ones. Old complete
    #: factors cost about as much, with their share of a renewal.
    incomplete_share: float = 0.4
    #: It is not tried if that time allows fewer steps.
    fewest_krylov_steps: int = 12
    #: After each failure it waits this many times as long.
    incomplete_backoff: int = 6
    #: If no row differs by more from the kept one, as after a finite difference, a single step
    #: leaves next to nothing of any error.
    slight_drift: float = 1e-6
    #: Components whose sizes differ by less than this factor can share one target.
    like_sizes: float = 30
    #: How much an extrapolation may amplify noise: in exact answers, and in those to a tolerance.
    exact_noise_gain: float = 3000
    tolerant_noise_gain: float = 40

    # Paths and branches
    #: Answers lie on a path if their usual step is below this share of the way that they have come.
    path_step: float = 0.3
    #: An extrapolation has foretold an answer if it missed by less than this share of the step.
    foretold: float = 0.35
    #: One that missed by more than this is no better than the state, and less safe.
    hopeless_miss: float = 1.0
    #: A step this many times the longest recent one is a jump, and is left to the solver.
    jump: float = 2.5
    #: A step below this share of the answer is mostly rounding, and leaves no branch.
    no_move: float = 1e-6
    #: Newton's first step from the state may miss an answer by this share. Another solution before
    #: the answer would make it 1 or more, as in Kantorovich's theorem.
    nearly_linear: float = 0.6
    #: A first step that goes this far, in units of the way, may end past a fold.
    overshoot: float = 1.15
    #: There the slope must keep this share of its mean, or the second step overshoots by more.
    least_slope: float = 0.5
    #: Entries that move by this share of the most are judged one by one ...
    moves_much: float = 0.3
    #: ... and their corrections may point back by this share of the first one, as old factors do.
    points_back: float = 0.1
    #: If this share of the corrections' square lies along the way, the way tells the whole story.
    on_line: float = 0.6
    #: But not if the residual grows this much on the way, in a direction of its own ...
    squeezed: float = 3
    #: ... which is one whose cosine is below this.
    parallel: float = 0.5
    #: Where it does not, the solver has to agree this often before such answers are accepted.
    false_alarms: int = 3
    #: Two answers are different solutions if they differ by this share of the way.
    other_branch: float = 0.05
    #: After a new Jacobian so many reduced answers have their branch checked, then every so many.
    branch_probation: int = 4
    branch_check_every: int = 16
    #: A residual has a kink if its high differences along a line exceed this share of its range.
    kink: float = 2e-5
    #: An input below this share of its least earlier size may have switched a term off ...
    softer: float = 0.1
    #: ... and so may one below this share of its size in the kept factors, however often before.
    switched_off: float = 1e-3
    #: A switch within the form shows in no input. But factors that still hold its term answer a
    #: residual with a correction that is this many times smaller than they often do.
    stiffer: float = 20

    # Finite differences
    #: A change of the residual below this share of the load is a difference, not a new problem ...
    tiny_change: float = 1e-4
    #: ... if the step before it was this many times longer.
    abrupt: float = 300
    #: The relative accuracy of such a difference.
    difference_accuracy: float = 1e-6

    # Reduced models
    #: The basis is worth projecting on once new solutions lie this near to it.
    near_basis: float = 0.02
    #: A prediction that misses by less than this many tolerances is corrected, not projected.
    near_miss: float = 4
    #: A reduced solution that misses by more than this many shows that the basis lacks a mode.
    gross_miss: float = 10
    #: RRFF is not fitted again while it is this many times worse than the nearest solution.
    hopeless: float = 30
    #: A model that has learned this many solutions is no longer young.
    young_samples: int = 48
    #: Bounds on memory: counts, and a share of what is free for each of basis, samples and terms.
    most_modes: int = 320
    most_samples: int = 128
    memory_share: float = 0.12


THRESHOLDS = Thresholds()

"""The solvers' constants, each with its reason.

Those that a kernel reads stay beside it, since Numba's cache would miss a change here.
"""

from typing import ClassVar


class FALLBACK:
    """When solver="auto" gives up iterating."""

    # Flat agglomerates, the slowest case that we know, take a few hundred iterations.
    most_iterations = 1000
    # A user's preconditioner may be as weak as Jacobi's, which takes thousands on a large mesh.
    most_for_own = 20_000
    # Up to this many unknowns, by dimension, "auto" factorises a system on which iteration has
    # failed.
    largest: ClassVar = {2: 500_000, 3: 60_000}
    # It does so after so many steps, by which GMRES has tried its sturdier preconditioners.
    after = 200


class STOPPING:
    """The convergence monitor."""

    # A smaller tolerance does not raise the floor further, so that it fails and says so.
    smallest_tolerance = 1e-14
    # An estimate that has risen this far above its least, and above the solution, will not come
    # back.
    diverged = 1e6
    # The residual is measured against at most this many times what neighbouring unknowns exchange.
    exchanges = 100.0
    # The energy counts as at most this many times what the largest value would have at the
    # weakest degree of freedom. So with the default tolerance that one too gets about four digits.
    over_weakest = 1e8
    # Once the level is taken out, the solution is sought to well below that level's own rounding.
    level_share = 1e-4


class CG:
    """Conjugate gradients, plain and calibrated."""

    # CG is slow if the latest steps promise eight digits only after this many in all.
    slow_steps = 36
    # The rate is taken over this many steps, and not over the first two, which are erratic.
    window = 6
    # With the squared error down by this factor, a new preconditioner would no longer pay.
    nearly_done = 1e-13
    # On an ill-conditioned system the rate is too uneven to judge, so a run is slow at this length.
    patience = 120
    # There rounding may relax the tolerance, but no further than this.
    coarsest = 1e-3
    # A solve with no guarantee ends after so many steps.
    most_unchecked_steps = 100


class GMRES:
    """Restarted GMRES."""

    # A step keeps two vectors. Solves that go well end within one such cycle.
    restart = 50
    # The next correction may be this many times the tolerance, relative to the solution.
    correction_slack = 100.0
    # Dropping the further unknowns may change the residual by this share of it.
    collapse_share = 0.3


class LOBPCG:
    """The eigenvalue loop for definite matrices."""

    # Directions whose share of the Gram matrix is below this depend on the others.
    dependent = 1e-10
    # The Gram matrices are updated by recurrence, and made anew once rounding has moved them this
    # far.
    most_drift = 1e-8
    # After each run of so many steps, the preconditioner is asked for a sturdier form.
    patience = 40
    # Eigenvalues are sought together only within this ratio.
    widest_range = 1e3
    # The basis is recombined in runs of this many columns, which stay in the cache.
    columns = 4096


class LANCZOS:
    """Lanczos, for one extreme eigenvalue and in blocks."""

    # With no preconditioner, a condition number of 10⁷ takes about so many steps.
    most_steps = 20_000
    # Step n solves a tridiagonal problem of size n, so beyond so many steps not every one does.
    checked_steps = 50
    # A residual below this share of the operator's size is rounding.
    exact = 1e-13
    # With this factor on the residual, the least eigenvalues of R-FEM meet their tolerance.
    cluster_share = 0.3
    # A new direction depends on the others if less than this share of it is left.
    dependent = 1e-9
    # Beyond so many blocks, the basis is cut back to its best vectors.
    most_blocks = 8
    # The solves' errors hide residuals below this share of the greatest eigenvalue.
    noise = 1e-4


class DIRECT:
    """Sparse factors."""

    # A diagonal entry serves as a pivot if it is at least this share of its column's largest.
    firm_diagonal = 0.1
    # With fewer rows even dense factors take about a second.
    few_rows = 3000
    # Ctrl-C has to wait for CHOLMOD. In 3D that takes more than a few seconds beyond so many rows.
    most_rows_in_3d = 80_000
    # Rounding can make a definite matrix indefinite. These shares of its diagonal are then added.
    shifts = (1e-15, 1e-13, 1e-11)
    # Nested dissection ends at parts of so many cells, whose order hardly changes the fill.
    leaf_cells = 4
    # Beyond this many unknowns, the formed matrix takes too long to factorise.
    most_formed = 100_000
    # Factors that stand in for a slow preconditioner may take so many flops, which two cores do in
    # two minutes. At twice an entry's bytes, they take half the memory.
    most_work, bytes_an_entry = 2.5e12, 2 * 10
    # SuperLU makes two factors. It takes about this many times CHOLMOD's time and memory.
    lu_cost = 3
    # A preconditioned step takes as long as this many of those flops for each entry of the matrix.
    work_a_step = 100
    # By dimension, the factor on the growth of the fill. Our methods have from half to twice this.
    fill: ClassVar = {2: 0.7, 3: 0.9}


class AMG:
    """The multigrid cycle, and its coarsening with several near-nullspace vectors."""

    # At this size a dense inverse costs less than the calls of another level.
    coarsest = 100
    # Linear elements have shorter rows than this in 2D. In 3D, wider prolongations do not pay.
    planar_row = 10
    # A coarse level is visited twice if it has at most these shares of the entries of the finest
    # level and of the one before it, and at least so many rows.
    share_of_finest, share_of_finer, fewest_revisited = 0.15, 0.35, 500
    # With several near-nullspace vectors, the first share is that of the linear level in 2D.
    vector_share = 0.25
    # Both visits overshoot by this factor. Their errors multiply, so the cycle stays definite.
    overshoot = 1.25
    # Two nodes are strongly coupled from this share of the strongest coupling of either.
    strength = 0.25
    # Steps of the power method for the spectral radius, and Jacobi's damping over that.
    power_steps, jacobi_damping = 10, 1.33


class ILU:
    """Incomplete factors."""

    # Entries below this share of their two diagonal entries' geometric mean are always dropped.
    negligible = 1e-8
    # The work on a row grows with the square of its length.
    longest_row = 200
    # About 4 GB while factorising.
    most_entries = 200_000_000
    # Multiples of the matrix's entries. With steps of four, discarded factors cost a third of the
    # last.
    fills = (1, 4, 16)


class RECOVERED:
    """Flexible CG on EᵀKE + S."""

    # An outer step gains about a factor of five, so more accurate inner solves would be wasted.
    split_reduction, lift_accuracy = 0.2, 0.2
    # So many steps of AMG-CG on K gain about as much.
    conforming_steps = 2
    # As in plain CG, which is enough while the preconditioner is nearly linear.
    kept_directions = 1
    # A slow solve has outlying eigenvalues, which come back unless its directions are kept.
    kept_directions_when_slow = 60
    # On a large mesh, the kept directions must not outgrow the matrices.
    bytes_for_directions = 2**30
    # At the reduction above, so many splits span the range of double precision.
    most_splits = 20
    # Until an eigenvector changes by less than this share in a step, its residual gets more splits.
    settled, first_splits = 0.1, 4
    # Most solves are nearly done by now, and never pay for kept directions.
    slow_after = 8
    # Below this share of the solution's energy, the updated residual has parted from the true one.
    exhausted = 1e-36
    # On fewer nodes, carrying the defect saves hundredths of a second, and has kernels to compile.
    fewest_for_carrying = 2**14
    # Carrying the defect takes more steps than CG, so it is left out under a tighter limit on them.
    room_for_carrying = 50
    # With more unknowns, memory counts for more than time.
    most_side_by_side = 3_000_000
    # The share of the wanted energy that is left to the conforming error of a guess.
    warm_share = 0.1


class ALGEBRAIC:
    """The recovered preconditioner from bare matrices."""

    # So many rows show the size of the blocks, and how the graph grows.
    sampled_rows = 5000
    # A hexahedron of degree 4 has so many unknowns.
    widest = 125
    # D is at least this share of K, as it is with a mesh.
    faintest = 1e-13
    # Functions with no jump get these shares of a block of S, along TᵀT and along the identity.
    gram_share, block_shift = 0.1, 1e-3
    # This share of its diagonal makes a fit unique, and changes it by about as little.
    fit_shift = 1e-12
    # Jacobi's steps on the jumps of constants are damped by this, as they are with a mesh.
    damping = 1 / 1.05
    # A row of K or S holds a constant if its sum is this share of its diagonal.
    held = 1e-13


class DEFECT:
    """The iteration that carries its defect."""

    # Skewed cells widen that spectrum, and the steps slow down unless the ball is this heavy.
    momentum_when_slow = 0.15
    # The first steps mend the start's defect, and their residuals say little.
    settling = 2
    # The iteration has stalled if so many steps gain less than one should.
    patience = 3
    # Jacobi's steps miss the smooth error of w. Multigrid removes it at this many times the wanted
    # energy, which leaves a few steps to follow it.
    smooth_error_due = 1000.0
    # On coarse meshes, and so in 3D, that late change of w would undo several steps. Most of it is
    # then made at this step, by so many steps of AMG-CG.
    early_step, early_cycles = 5, 2
    # The shares of the wanted energy that are left to w's error and to the last defect.
    conforming_share, defect_share = 0.1, 0.1
    # Jacobi's steps on K converge with this damping even on slivers.
    jacobi_step = 0.5
    # After so many steps CG takes over, in time to finish within a limit of `room_for_carrying`.
    most_steps = 36


class LIFTS:
    """The solves with G, which lift nodal values into the broken space."""

    # Beyond this ratio of its two terms, the second is lost to rounding in G.
    largest_ratio = 1e12
    # The last resort may take so many steps in one solve.
    most_steps = 20_000
    # Up to this ratio of G's first term to its second, Jacobi's preconditioner is the quickest.
    jacobi_ratio = 30.0
    # Up to this one it may still beat a factorisation, unless the nodes are few.
    hopeful_ratio, few_nodes = 1000.0, 2000
    # Finer incomplete factors of G save fewer steps than they cost.
    drop = 1e-2
    # With longer rows than linear elements give, incomplete factors lose to Jacobi's
    # preconditioner.
    linear_row = 30
    # In 3D the work of a factorisation grows with the square of the nodes.
    largest_factorised_in_3d = 35_000
    # A solve of the system takes at least so many lifts, over which factors can pay.
    lifts_a_solve = 20
    # With fewer nodes, it still beats the solves on patches.
    fewest_for_patches = 5000
    # Lifting the functions at an interface costs this many times what the diagonal bound suggests.
    lift_cost = 10.0
    # A thread takes the patches' factors in runs of so many entries, to share the work evenly.
    entries_per_task = 2**19


class TWO_LEVEL:
    """The preconditioner of the default with a velocity."""

    # With less than this share of diffusion in every row's diagonal, the sweep needs no coarse
    # space.
    faint = 0.02
    # A problem is diffusive if diffusion outweighs the flow in this share of the rows.
    diffusive_rows = 0.1
    # A cycle is given up if so many steps have won less than this share of the digits.
    trial_steps, least_won = 10, 0.1


class UPWIND:
    """That of any other R-FEM with a velocity, and the sweeps of both."""

    # Up to this dominance the sweep bears all of the diffusion, and no lift is needed.
    lift_above_dominance = 2.0
    # Below this, upwinding the recovered space would add far more diffusion than the problem has.
    broken_cycle_below_dominance = 0.01
    # For constants. The split must be tighter for larger blocks, on which B is further from D.
    reduction = 0.25
    # A solve that takes longer than this may be held back by the rough lifts, so they are
    # tightened.
    slow_after, tightening = 24, 0.1
    # The first residual is smooth, and one V-cycle would not make it smaller.
    first_reduction, most_first_cycles = 0.003, 15
    # The sweep bears this many times as much diffusion as the diagonal of B suggests.
    flow_credit = 2.0
    # Couplings enter with the square of the share, so below this they would only add fill.
    least_coupled_share = 0.05
    # The sweep sees only the diagonal of EᵀKE where nodes have more cells than this, as on
    # tetrahedra, or where the dominance is below this.
    widest_patch, negligible = 7, 1e-4
    # A facet with less than this share of its cell's flow counts as running along the flow.
    aligned = 0.02
    # With a smaller share of such facets there are no strips, only facets aligned by chance.
    least_aligned_facets = 0.1
    # Under strong diffusion the lift makes the mode cheaper than K says. A second cycle then scales
    # K by this over the root of the dominance, once that at least halves it.
    softening = 3.0
    # Rings of cells around the inlets' nodes. With one, pairs with r ≥ 1 take ten times the steps.
    rings = 2
    # A dependence on a block this many ranks later closes a loop, and is cut.
    reach = 12
    # With fewer entries than this, a second thread costs more than it saves.
    threaded_entries = 200_000


class BLOCKS:
    """GMRES on several fields."""

    # A step keeps two vectors, and saddle points take twice the steps of scalar problems.
    restart = 100
    # A rough solve is one step of an outer iteration, and must not cost more than a whole one.
    most_rough_steps = 60
    # Each part of a step leaves this share of the residual that the step began with.
    accuracy = 0.15
    # Splitting the residual more exactly than this saves no step.
    split_reduction = 0.3
    # R-FEM's vectors are three times as long as the conforming ones.
    recovered_restart = 40


class SADDLE:
    """The preconditioner of a saddle point."""

    # So much of the Schur complement joins C in the factors, which then need no pivoting.
    regularisation = 1e-9
    # Modes are sought with the pressure eliminated if C is at least this share of the Schur
    # complement. C is then inverted to this accuracy, and a slow search has so many steps ahead.
    condensable, condensed_accuracy, steps_of_modes = 0.03, 1e-12, 2000
    # The forces that move the body may be this many times smaller than the load before they count.
    balanced = 100.0
    # A sum of C's entries below this share of its diagonal's is zero.
    rounded = 1e-10
    # From the first count on, a cycle is slow if at its pace it would take more than the second.
    first_judged, slow = 20, 70
    # A slow start says little, so at most this many steps are foreseen for each one taken.
    foresight = 5
    # Beside a K that is inverted only roughly, so short a step in the pressure takes the fewest
    # steps.
    damping = 0.55
    # If C is this share of the mass matrix throughout, no pressure can meet much less than that
    # matrix.
    compressible = 0.2
    # Darcy's mobilities need only be of the right size, which so many steps of CG give.
    mobility_steps = 2
    # This share of its diagonal makes Darcy's matrix definite in a closed body.
    shift = 1e-12


class OSEEN:
    """The preconditioners of a flow with inertia."""

    # Up to so many unknowns, by dimension, "auto" takes LU factors for steps in time.
    most_factorised: ClassVar = {2: 300_000, 3: 12_000}
    # Otherwise it falls back to them after so many steps of one solve, which cost about as much.
    patience: ClassVar = {2: 50, 3: 200}
    # A preconditioner is made anew once the velocity or the shift has changed by this share.
    most_change = 0.25
    # So are older factors that after so many steps are not halfway, as they cost about 25 steps.
    stale_steps = 10
    # This share of its diagonal makes the commutator's Laplacian definite in a closed domain.
    shift = 1e-10
    # The inertia is damped by this share of each row's size. More slows fine meshes down.
    damping = 0.3
    # The velocity's cycle lacks the half of the viscous term that resists swelling.
    viscous_weight = 2.0

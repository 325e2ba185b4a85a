"""Every threshold of the engine. They decide how work is run, never what comes out."""

import math
from typing import NamedTuple

# XLA pays for each routine that it calls, but does large ones faster than a kernel. So a kernel
# serves up to so many scalar operations for each of those routines (`jaxprs.Work`). These are for
# one or two members on a CPU, for a vector of members, and for a GPU.
CPU_LARGEST_ALONE = 1_600
CPU_LARGEST = 60_000
CUDA_LARGEST = 9_000
# XLA cannot skip the zeros of a pattern, so a CPU kernel serves larger sparse products.
CPU_LARGEST_SPARSE = 400_000
# A fallback or a derivative runs where the call that it comes from does, unless it is so many times
# over the limit, as when it factors hundreds of readings that the first took one at a time.
FOLLOWING_EXCESS = 16


def largest_fused(platform: str, members: int, is_sparse: bool) -> int:
    if platform == "cuda":
        return CUDA_LARGEST
    if is_sparse:
        return CPU_LARGEST_SPARSE
    return CPU_LARGEST if members > 2 else CPU_LARGEST_ALONE


# A product skips the zeros of a matrix whose other entries are so few, and such a share of it.
SPARSE_TERMS = 1024
SPARSE_SHARE = 0.6
# With fewer states, a model's own zeros are not worth a kernel of their own.
FEWEST_PATTERNED = 6

# An array of at most this many entries is held as scalars, and a larger one in memory.
SCALAR_ENTRIES = 64
# Exported C must fit a small flash, so there it is these entries and sides.
C_SCALARS = 16, 4
# The arrays of a loop with a sparse matrix are scalars too, if the members take so many steps in
# all, and a step has no more than these operations, or terms in large dense products.
STRUCTURED_ENTRIES = 640
WRITTEN_STEPS = 4096
STRUCTURED_NODES = 64_000
DENSE_TERMS = 8000
# With a diffuse start that takes seconds more to compile, which so many members are worth.
WRITTEN_MEMBERS = 256
# In any other loop, a Jacobian is still found as scalars within these limits.
JACOBIAN_ENTRIES = 4096
JACOBIAN_NODES = 6000


def scalar_entries(widest_product: int, largest_square: int) -> int:
    """Written out, a product of squares of 8 is more code than a CPU keeps decoded. Long vectors
    beside large matrices gain nothing as scalars, and take four times as long to compile."""
    if widest_product > 32:
        return SCALAR_ENTRIES // 2
    return 24 if largest_square >= 8 else SCALAR_ENTRIES


# A matrix product of at most this many terms is written out, and a larger one is a loop.
WRITTEN_TERMS = 512
# The outputs that one pass of such a loop accumulates, which must fit in the registers.
PRODUCT_BLOCKS: tuple[tuple[int, int], ...] = (4, 3), (3, 3), (4, 2), (5, 2), (8, 1), (1, 8)
# With fewer of them, each waits for its last term.
SUMS_IN_FLIGHT = 8
# A GPU thread has more of them. At 16 states this block moves a quarter fewer bytes.
CUDA_PRODUCT_BLOCKS = ((8, 4),)
C_PRODUCT_BLOCK = 3, 3
# A choice among this many rows, that differs between members, is made without memory.
CHOSEN_ROWS = 8
# A kernel sorts so many numbers, and factors a user's matrix of so many rows.
LONGEST_SORT = 64
LARGEST_FACTORED = 16
# The entries that one turn of a loop over an array handles.
TURN_ENTRIES = 16
# A series of matrices that is computed, not copied, is taken a whole matrix of so many at a time.
SERIES_ROW = 256

# Rows whose length is a multiple of this fall on few sets of a cache.
CLASHING_ROW = 16

# Work that members have in common is done once if at least this many share it.
FEWEST_SHARING = 8
# A derivative in a kernel repeats that work. Up to here it is as fast, and compiles much sooner.
REPEATED_OPERATIONS = 5 * 10**9
# A recursion skips its settled steps if it has this many: with few states, and with `MANY_STATES`.
# In a shorter one, the test for the steady state costs about what it saves.
FEWEST_STEPS_TO_SKIP = 512, 64
MANY_STATES = 8


def skipping_pays(steps: int, states: int, is_sparse: bool = False) -> bool:
    """A sparse step is cheap, and long seasons are slow to settle."""
    if is_sparse:
        return steps >= max(FEWEST_STEPS_TO_SKIP[0], 40 * states)
    return steps >= FEWEST_STEPS_TO_SKIP[states >= MANY_STATES]


def branching_pays(states: int) -> bool:
    """Whether a step without readings should skip its update. A small one is cheaper than that."""
    return states >= 6


def one_at_a_time_pays(readings: int, states: int) -> bool:
    """Each reading then costs a whole step, but no matrix has a row and a column for each."""
    return readings >= 16 and 2 * states**3 < readings**2


# A study cuts its runs into shares of about this many. On a CPU, and on a GPU, there are between
# so many shares, unless their sums would take too much memory.
RUNS_IN_A_SHARE = 128
SHARES = (32, 256), (1 << 14, 1 << 16)
# On a CPU, sums beyond the first size are worth having only to keep all its lanes busy.
CPU_SHARES_BYTES = 1 << 25, 1 << 28

# A CPU kernel reads lengths above this when it runs, so that one kernel serves them all.
LONGEST_FIXED = 64
# The traced functions, kernels and programs that each cache holds.
REMEMBERED = 64
# Past this many kernels that wait to be compiled until they are needed, the others are at once.
MOST_WAITING = 256
# A derivative runs as kernels if the members' own copies of shared gradients fit in this.
GRADIENT_BYTES = 1 << 28

# A kernel with few members and few operations in all (for one member, and for several) uses no
# vectors, and is optimized only after many calls. That saves about a second of compiling.
BRIEF_MEMBERS = 32
BRIEF_OPERATIONS = 2_000_000, 400_000
BUSY_CALLS = 200
# A CPU kernel asks for huge pages for a result of this size.
HUGE_BYTES = 1 << 22
# A CPU thread is worth waking for this many instructions, and takes its share in this many pieces.
INSTRUCTIONS_PER_THREAD = 200_000
PIECES_PER_THREAD = 8

WARP = 32
# The shared memory that a block may ask for on every card from sm_75 on. A block is one warp.
SHARED_BYTES = 64 << 10
# A kernel may declare so much of it without asking.
DECLARED_BYTES = 48 << 10
# Its banks repeat after so many bytes.
BANK_BYTES = 128
# With a thread for each member, a tile has so many bytes for each, and a kernel so many tiles. An
# argument of fewer entries is not worth one.
TILE_BYTES = 128
TILES = 11
FEWEST_TILED = 32

TEAMS = 8, 16, 32
# A team holds an array as scalars, which all its threads compute, up to these entries and sides.
TEAM_SCALARS = 16, 4
# It works in shared memory on arrays up to so many entries: others, and matrices.
TEAM_ENTRIES = 1024, 8192
# The entries of a thread's block, and the terms that it adds up in one turn of a loop.
TEAM_BLOCK = 32
TEAM_TURN_TERMS = 64
# An access to shared memory takes as long as so many multiply-adds.
SHARED_ACCESS = 3
# An array that is used less than this share as often as the busiest stays out of shared memory.
IDLE_SHARE = 0.01
# Each thread of a team holds all the entries of a sparse factor.
TEAM_SPARSE_TERMS = 128


def shared_bytes_of_team(team: int) -> int:
    return SHARED_BYTES * team // WARP - BANK_BYTES


def team_for(side: int, members: int, processors: int) -> int:
    """The threads that share matrices with so many rows. Smaller teams let more members run at
    once, and larger ones finish each sooner."""
    if members <= processors:
        return WARP
    fills = members * TEAMS[1] > processors * MOST_WARPS * WARP
    return next((team for team in TEAMS if team + 4 * fills >= side), WARP)


# The shared memory of a multiprocessor, on the cards with the most.
PROCESSOR_BYTES = 228 << 10
# Its registers hold so many warps whose threads use all they may. A thread keeps about as much
# in them as if it had so many words for the numbers that it used last.
MOST_WARPS = 8
HELD_WORDS = 340


class Effort(NamedTuple):
    """What one thread does for one member, if every branch is taken."""

    instructions: int
    doubles: int
    """The operations in float64. A multiply-add counts as two, here and in `instructions`."""
    far_accesses: int
    """To global memory, with those for values that do not fit in registers."""
    far_bytes: int
    team: int
    shared_bytes: int
    """Of a warp."""


def cycles(effort: Effort, members: int, processors: int, double_lanes: int) -> float:
    """The rule that chooses between a thread and a team: the one with fewer cycles runs.

    A kernel waits for its chains of instructions, for memory, or for the units of float64, of which
    a multiprocessor has `double_lanes`. The figures are fitted to times on an H100.
    """
    warps = math.ceil(members * effort.team / WARP / processors)
    resident = min(MOST_WARPS, PROCESSOR_BYTES // (effort.shared_bytes + 1024))
    chain = (2 if effort.team == 1 else 4) * effort.instructions + 10 * effort.far_accesses
    return max(
        chain * max(1, warps / resident),
        effort.far_bytes * members * effort.team / processors / 20,
        effort.doubles / 2 * warps * WARP / double_lanes,
    )


# Threads take further members in turn, so that scratch memory does not grow with the batch. The
# first number keeps a large card busy, and the second fills it.
CUDA_THREADS = 1 << 14, 1 << 16
# The bytes and the multiprocessors of a GPU that is compiled for but cannot be asked.
CUDA_MEMORY = 40 << 30
CUDA_PROCESSORS = 108
# Scratch memory is kept to this share of results that have a row for each step, unless it is less
# than so many bytes.
SCRATCH_SHARE = 0.25
SMALL_SCRATCH = 1 << 22
# For that, a fallback may have threads for only this share of the members, since few need it.
MASKED_SHARE = 0.25
# A pass backward through fewer steps than this stores them all.
FEWEST_REPLAYED = 16


def threads_that_fit(bytes_each: int, free: int) -> int:
    """Keeping a GPU busy is worth half of its `free` memory, and filling it a sixteenth."""
    busy, full = (free // share // max(bytes_each, 1) for share in (2, 16))
    return max(1, min(busy, CUDA_THREADS[0]), min(full, CUDA_THREADS[1]))


# A call that takes less memory than this is not worth asking the system about.
UNCHECKED_BYTES = 1 << 27
# Bookkeeping becomes a kernel if none of a member's arrays has more entries than this.
SMALL_MEMBER = 1 << 14
# The memory that large members work in at once: on a CPU, and on a GPU.
WORKING_BYTES = 1 << 21, 1 << 30

# The members that the scan back end works on at once.
SCAN_MEMBERS_CPU = 256
SCAN_MEMBERS = 1 << 16
# Fewer, if the largest arrays of so many would take more memory than this: on a CPU, and on a GPU.
SCAN_BYTES = 1 << 28, 1 << 31

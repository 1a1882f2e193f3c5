"""The sizes at which the package refuses, or changes its method. docs/limits.md lists them."""

MOST_PARAMETERS = 40  # the checks climb over corners, at a cost that grows as their square
MOST_FITTED_PARAMETERS = 8  # of a fit to data: a factory is then simulated up to 4,097 times
MOST_FUNCTIONS = 5000  # of a basis or a series: a fit takes their third power, about a minute
MOST_POINTS = 100_000  # of `samples`: each is a solve or a simulation, so hours at the least
MOST_SNAPSHOTS = 10_000_000  # of one simulation: with a few tones they take some gigabytes
SMALL = 150  # states whose whole response takes under 50 ms, and so judges every decision
LARGEST_RICCATI = 300  # states: a fit of X takes dozens of Riccati equations of a second each
SPARSE_AS_DENSE = 600  # states for which a dense Schur form takes under a second
WHOLE_AS_LAST_RESORT = 1200  # states for which a member takes some seconds
LARGEST_DENSE = 2000  # states for which it takes half a minute
LARGEST_BASIS = 700  # states of an intermediate model: beyond, a member takes seconds
MOST_UNKNOWNS = 1000  # of an LMI, whose solver takes their third power: some seconds
MOST_SAMPLES = 3000  # calls for an exact copy, whose change of basis is dense in them
MOST_PIECES = 256  # of a copy, each of which takes a tenth of a second or more to reduce
MOST_CALLS = 30_000  # of the factory for a copy in pieces: some minutes for a small plant
LARGEST_MATCH = 2000  # states of a model that matches every measured moment: it is dense
LARGEST_FIT = 200  # states of a least-squares model, each of whose steps takes their third power
MOST_DIRECT_TONES = 1200  # fitted at once: their triangular factor takes 50 MB
LARGEST_RECORDING = 2 * 2**30  # bytes: reading takes several times that in memory
LARGEST_ARCHIVE = 4 * 2**30  # bytes, unpacked: a damaged header must not exhaust the memory
HIGHEST_SAVED_DEGREE = 100_000  # or order, in a saved family: far above any that a reducer makes
LARGEST_MATRIX_FILE = 4 * 2**30  # bytes, unpacked: reading takes several times that in memory
MOST_ROWS = 10_000_000  # of a sparse or text matrix in a file: even an empty one then takes 40 MB

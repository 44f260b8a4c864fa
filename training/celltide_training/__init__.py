"""Training, the models, graphs, clusters and the simulator. Importing this needs only numpy."""

import celltide  # noqa: F401  (it keeps this package's old module paths importing)
